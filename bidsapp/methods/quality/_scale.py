"""Dahnke's (2018, chapter 6) scale: grades from 0.5 to 10.5, rating points from 100 to 0."""

import numpy as np

# The values of each measure that earn the grades 1 and 5.
NCR_ANCHORS = (0.05, 0.33)
ICR_ANCHORS = (0.22, 0.96)
RES_ANCHORS_MM = (0.5, 2.5)
# Still scans get about 95 points. Simulated motion reaches 70 well before it moves volumes by 3 %
# or regional thickness by 0.1 mm.
RIPPLE_ANCHORS = (0.005, 0.045)
BLUR_ANCHORS = (0.15, 0.44)


def rating_points(measure: float, anchors: tuple[float, float]) -> float:
    """Turn a measure into rating points, linearly between the values of the grades 1 and 5."""
    best, worst = anchors
    grade = np.clip(1 + 4 * (measure - best) / (worst - best), 0.5, 10.5)
    return float(105 - 10 * grade)


def overall_points(noise_rps: float, resolution_rps: float) -> float:
    """A power mean of the two grades, in which the worse one dominates."""
    grades = (105 - np.array([noise_rps, resolution_rps])) / 10
    return float(105 - 10 * np.mean(grades**8) ** (1 / 8))


def points_at_resolution(overall_rps: float, from_mm: float, to_mm: float) -> float:
    """The overall rating of an image with the same noise rating, and another voxel size."""
    old, new = ((105 - rating_points(mm, RES_ANCHORS_MM)) / 10 for mm in (from_mm, to_mm))
    noise = max(2 * ((105 - overall_rps) / 10) ** 8 - old**8, 0) ** (1 / 8)
    return overall_points(105 - 10 * noise, 105 - 10 * new)


def letter(rps: float) -> str:
    """A to E in bands of ten points, their outer thirds marked + and -, and F below 50."""
    if rps < 50:
        return "F"
    third = min(int((rps - 50) * 0.3), 14)
    return "EDCBA"[third // 3] + ("-", "", "+")[third % 3]
