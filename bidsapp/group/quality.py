"""Mark the outliers among the T1w scans and the diffusion series."""

from collections.abc import Mapping

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.errors import UserError
from bidsapp.group.protocol import acquisition_protocol, protocol_names
from bidsapp.group.settings import Settings
from bidsapp.group.study import Entry, Study
from bidsapp.group.tables import Row
from bidsapp.methods.cohort.outliers import (
    MARGIN_RPS,
    SMALLEST_GROUP,
    diffusion_outliers,
    homogeneity,
    least_homogeneity,
    least_motion_rps,
    least_rating_rps,
    least_usual,
)
from bidsapp.methods.quality import points_at_resolution
from bidsapp.stages import tissue

COLUMNS = ("homogeneity", "protocol", "least_iqr_rps", "outlier", "outlier_reason")
DIFFUSION_COLUMNS = ("protocol", "outlier", "outlier_reason")


def mark_outliers(study: Study, rows: Mapping[Entry, Row], settings: Settings) -> None:
    """Add the `COLUMNS` to the rows of finished scans."""
    alike = _homogeneity(study, study.finished("tissue"))
    for protocol, members in _protocols(study, "tissue", settings).items():
        iqr, noise, bias, res_mm = (
            np.array([entry.metrics[key] for entry in members])
            for key in ("iqr_rps", "noise_rps", "bias_rps", "res_mm")
        )
        least_iqr = dict(zip(members, _least_ratings(iqr, res_mm), strict=True))
        least_alike = least_homogeneity(
            np.array([alike.get(entry) for entry in members], float), np.array(list(alike.values()))
        )
        # With large voxels the overall rating is nearly all resolution, and blind to noise.
        least_noise = least_usual(noise, 2 * MARGIN_RPS)
        least_bias = least_usual(bias, 2 * MARGIN_RPS)
        # Outputs of earlier versions have no motion rating.
        motion = np.array([entry.metrics.get("motion_rps") for entry in members], float)
        for entry, has_moved in zip(members, motion < least_motion_rps(motion), strict=True):
            reasons = {
                "rating": entry.metrics["iqr_rps"] < least_iqr[entry],
                "noise": entry.metrics["noise_rps"] < least_noise,
                "bias": entry.metrics["bias_rps"] < least_bias,
                "motion": has_moved,
                "homogeneity": alike.get(entry, np.nan) < least_alike,
            }
            reason = ",".join(name for name, applies in reasons.items() if applies)
            least = round(least_iqr[entry], 2)
            values = alike.get(entry), protocol, least, bool(reason), reason or None
            rows[entry] |= dict(zip(COLUMNS, values, strict=True))


def mark_diffusion_outliers(study: Study, rows: Mapping[Entry, Row], settings: Settings) -> None:
    """Add the `DIFFUSION_COLUMNS` to the rows of finished series."""
    for name, members in _protocols(study, "fibres", settings).items():
        keys = "mean_motion_mm", "snr", "replaced_percent"
        outliers = diffusion_outliers(
            *(np.array([rows[x].get(k) for x in members], float) for k in keys)
        )
        for n, entry in enumerate(members):
            reason = ",".join(kind for kind, applies in outliers.items() if applies[n])
            rows[entry] |= dict(
                zip(DIFFUSION_COLUMNS, (name, bool(reason), reason or None), strict=True)
            )


def _least_ratings(iqr_rps: Array, res_mm: Array) -> list[float]:
    """Find each scan's limit in one protocol, so that no voxel size alone makes an outlier."""
    # The limit for a few scans was found at 1 mm.
    usual_mm = float(np.median(res_mm)) if len(res_mm) >= SMALLEST_GROUP else 1.0
    as_usual = [
        points_at_resolution(x, mm, usual_mm) for x, mm in zip(iqr_rps, res_mm, strict=True)
    ]
    least = least_rating_rps(np.array(as_usual))
    return [points_at_resolution(least, usual_mm, own_mm) for own_mm in res_mm]


def _protocols(study: Study, stage: str, settings: Settings) -> dict[str, list[Entry]]:
    entries, by_protocol = study.finished(stage), dict[str, list[Entry]]()
    names = protocol_names(acquisition_protocol(study, stage, entries, settings))
    for entry, name in zip(entries, names, strict=True):
        by_protocol.setdefault(name, []).append(entry)
    return by_protocol


def _homogeneity(study: Study, entries: list[Entry]) -> dict[Entry, float]:
    def grey_matter(entry: Entry) -> Array:
        return study.reader(entry).image(tissue.SMALL_GM).data.ravel("F")

    total: Array = np.zeros(())
    readable = []
    for entry in entries if len(entries) > 2 else ():
        try:
            total = total + grey_matter(entry)
            readable.append(entry)
        except UserError as error:
            study.warn(f"{error} Until then, that scan has no homogeneity.")
    if len(readable) < 3:
        return {}
    # The empty background would make any two brains look alike.
    inside = total > 0.05 * len(readable)
    values = homogeneity(lambda: (grey_matter(entry)[inside] for entry in readable))
    return dict(zip(readable, values.round(5).tolist(), strict=True))
