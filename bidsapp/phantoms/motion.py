"""Head motion during a 3-D scan, which fills k-space plane by plane along its slow phase axis."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft

from bidsapp.compute.arrays import Array, as_float32

Kind = Literal["shift", "nod", "drift", "periodic", "restless"]
KINDS: tuple[Kind, ...] = ("shift", "nod", "drift", "periodic", "restless")

# A turn is given by how far it moves the cortex, at about this distance from the pivot.
_HEAD_RADIUS_MM = 70.0
# A jerk or a swallow lasts for this share of the scan.
_EPISODE_SHARE = 0.14
# Breathing repeats every few planes, which puts its ghosts across the head.
_PERIOD_PLANES = 5.3
# At the centre of k-space. At 0 the ghosts would be imaginary, and the magnitude would hide them.
_SWING_PHASE_RAD = np.pi / 4
_RESTLESS_MOVES = 12


@dataclass(frozen=True, kw_only=True)
class Motion:
    """One way to move.

    Attributes
    ----------
    kind : str
        ``"shift"``: away and back, once. ``"nod"``: a turn that is not undone. ``"drift"``: a
        steady glide. ``"periodic"``: a swing, as with breathing. ``"restless"``: many small moves.
    size_mm : float
        From one extreme to the other.
    phase_axis : int
        The array axis along which k-space is filled.
    onset : float
        When a shift or a nod begins, from -0.5 to 0.5. The centre of k-space is at 0: motion near
        it blurs and doubles the image, and motion far from it rings.
    seed : int
        Sets the direction, and the course of restless motion.
    """

    kind: Kind
    size_mm: float
    phase_axis: int
    onset: float = 0.1
    seed: int = 0


def add_motion(image: Array, spacing_mm: Array, motion: Motion) -> Array:
    """The magnitude image. The head stays where it was at the centre of k-space."""
    rng = np.random.default_rng(motion.seed)
    axis, image = motion.phase_axis, as_float32(image)
    time = fft.fftfreq(image.shape[axis])
    spectrum = fft.fftn(image)
    if motion.kind == "nod":
        pivot_axis = int(rng.integers(3))
        turned = turn(image, spacing_mm, pivot_axis, motion.size_mm / _HEAD_RADIUS_MM)
        moved = (time >= motion.onset) != (motion.onset <= 0)
        planes = (slice(None),) * axis + (moved,)
        spectrum[planes] = fft.fftn(turned)[planes]
    else:
        course_mm = motion.size_mm * _course(motion, time, rng)
        for along, shift_mm in enumerate((course_mm - course_mm[0]).T):
            frequency = _along(fft.fftfreq(image.shape[along], spacing_mm[along]), along)
            spectrum *= _ramp(frequency * _along(shift_mm, axis))
    return as_float32(np.abs(fft.ifftn(spectrum, overwrite_x=True)))


def turn(image: Array, spacing_mm: Array, pivot_axis: int, angle_rad: float) -> Array:
    """Rotate about the array's centre by three Fourier shears, which neither blur nor denoise."""
    first, second = (axis for axis in range(3) if axis != pivot_axis)
    outer = (first, second, -np.tan(angle_rad / 2))
    for along, across, slope in (outer, (second, first, np.sin(angle_rad)), outer):
        size = image.shape[across]
        shift_mm = slope * (np.arange(size) - (size - 1) / 2) * spacing_mm[across]
        frequency = _along(fft.rfftfreq(image.shape[along], spacing_mm[along]), along)
        lines = fft.rfft(image, axis=along) * _ramp(frequency * _along(shift_mm, across))
        image = fft.irfft(lines, image.shape[along], axis=along)
    return image


def _course(motion: Motion, time: Array, rng: np.random.Generator) -> Array:
    """The head's position (planes, 3), in units of the motion's size."""
    if motion.kind == "restless":
        places = np.cumsum(rng.normal(size=(_RESTLESS_MOVES + 1, 3)), axis=0)
        places /= np.linalg.norm(places[:, None] - places, axis=2).max()
        return np.asarray(
            places[np.searchsorted(np.sort(rng.uniform(-0.5, 0.5, _RESTLESS_MOVES)), time)]
        )
    share = {
        "shift": (time >= motion.onset) & (time < motion.onset + _EPISODE_SHARE),
        "drift": time,
        "periodic": 0.5 * np.sin(2 * np.pi * time * len(time) / _PERIOD_PLANES + _SWING_PHASE_RAD),
    }[motion.kind]
    direction = rng.normal(size=3)
    return np.asarray(share[:, None] * direction / np.linalg.norm(direction))


def _along(values: Array, axis: int) -> Array:
    return values.reshape([-1 if other == axis else 1 for other in range(3)])


def _ramp(cycles: Array) -> Array:
    return np.asarray(np.exp(-2j * np.pi * cycles), np.complex64)
