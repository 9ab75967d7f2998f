"""The order of the steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.eeg.beneath import Beneath, look_beneath, region_distances_mm
from bidsapp.methods.eeg.landmarks import Landmarks, find_landmarks
from bidsapp.methods.eeg.positions import place_electrodes
from bidsapp.methods.eeg.sampling import Sampling, sample_scalp
from bidsapp.methods.eeg.settings import EegSettings
from bidsapp.methods.eeg.shell import nested_shells
from bidsapp.methods.eeg.sources import Hemisphere, Sources, place_sources
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume


@dataclass(frozen=True, eq=False)
class Cap:
    """Each array has an entry for each of the `names`.

    `is_on_skin` is False where the scan does not show the scalp, and `is_over_vault` where the line
    to the cortex passes the skull's base. `regions_mm` are by hemisphere and label.
    """

    landmarks: Landmarks
    names: list[str]
    places_mm: Array
    beneath: Beneath
    is_on_skin: Mask
    is_over_vault: Mask
    regions_mm: dict[str, dict[int, Array]]


@dataclass(frozen=True, eq=False)
class EegResult:
    cap: Cap
    sources: Sources
    sampling: Sampling


def model_eeg(
    layers: Sequence[Mesh],
    vault: Mask,
    cortex: Mapping[str, Hemisphere],
    scan: Volume,
    world_to_mni305: Array,
    given_mm: Mapping[str, Array],
    settings: EegSettings,
    progress: Progress = silent,
) -> EegResult:
    """`layers` and their `vault` are the head stage's, and `given_mm` the user's landmarks."""
    # Threaded BLAS would make rounding depend on the thread count.
    with threadpool_limits(1, user_api="blas"):
        progress("placing electrodes", 0.0)
        *skull, scalp = shells = nested_shells(layers)
        landmarks = find_landmarks(scalp, scan, world_to_mni305, given_mm)
        electrodes_mm = place_electrodes(landmarks.scalp, landmarks.points_mm)
        places_mm = np.array(list(electrodes_mm.values()))
        beneath = look_beneath(places_mm, cortex, skull)
        cap = Cap(
            landmarks,
            list(electrodes_mm),
            places_mm,
            beneath,
            is_on_skin=scalp.hits(places_mm).interpolate(landmarks.is_cut) < 0.5,
            is_over_vault=skull[0].hits(beneath.skull_mm).interpolate(vault) > 0.5,
            regions_mm={
                hemi: region_distances_mm(places_mm, side) for hemi, side in cortex.items()
            },
        )
        coarse = [shell.coarse() for shell in shells]
        sources = place_sources(cortex, coarse[0])
        sampling = sample_scalp(
            coarse,
            sources,
            landmarks.points_mm,
            places_mm,
            settings,
            lambda step, share: progress(step, 0.1 + 0.9 * share),
        )
    return EegResult(cap, sources, sampling)
