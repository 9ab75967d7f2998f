"""The model's settings, and the order of its steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.anatomy.conformed import world_to_mni305
from bidsapp.atlas.landmarks import LANDMARKS_MNI305_MM
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._parameters import require_choice, require_number
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.eeg._electrodes import (
    look_beneath,
    place_electrodes,
    region_distances_mm,
    system_of,
)
from bidsapp.methods.eeg._landmarks import find_landmarks
from bidsapp.methods.eeg._result import Cap, EegResult
from bidsapp.methods.eeg._sampling import sample_scalp
from bidsapp.methods.eeg._shell import nested_shells
from bidsapp.methods.eeg._sources import CortexMeshes, place_sources
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Grid, Volume


@dataclass(frozen=True, kw_only=True)
class EegSettings:
    """The parameters of the model. The defaults suit every ordinary scan.

    Attributes
    ----------
    skull_ratio : float
        How many times better brain and scalp conduct than the skull, from 10 to 200.
    lead_field : {"none", "fixed", "free"}
        Whether to give the lead field, for dipoles across the cortex or along all three axes.
    """

    skull_ratio: float = 50.0
    lead_field: str = "none"

    def __post_init__(self) -> None:
        require_number(self, "skull_ratio", 10, 200)
        require_choice(self, "lead_field", ("none", "fixed", "free"))


class CorticalSurfaces(Protocol):
    """The arrays that `model_eeg` reads of a hemisphere of `reconstruct_cortex`."""

    @property
    def faces(self) -> Array: ...
    @property
    def white(self) -> Array: ...
    @property
    def pial(self) -> Array: ...
    @property
    def sphere(self) -> Array: ...
    @property
    def registered_sphere(self) -> Array: ...
    @property
    def labels(self) -> Array: ...


def model_eeg(
    t1w: Array,
    voxel_to_world: Array,
    *,
    template_to_world: Array,
    hemispheres: Mapping[str, CorticalSurfaces],
    layers: Sequence[Array],
    faces: Array,
    vault: Mask,
    landmarks_mm: Mapping[str, Array] | None = None,
    settings: EegSettings | None = None,
    progress: Progress | None = None,
) -> EegResult:
    """Place the electrodes of the 10-05 system, and find how densely the scalp must be sampled.

    Parameters
    ----------
    t1w : (X, Y, Z) ndarray
        The scan as it is stored. Its zeros show where it was defaced.
    voxel_to_world : (4, 4) ndarray
        From indices to RAS millimetres.
    template_to_world : (4, 4) ndarray
        The ``affine`` of the ``warp`` of `bidsapp.methods.tissue.segment_tissue`.
    hemispheres : mapping
        The ``hemispheres`` of `bidsapp.methods.cortex.reconstruct_cortex`, by "L" and "R". Their
        ``faces``, ``white``, ``pial``, ``sphere``, ``registered_sphere`` and ``labels`` are read.
    layers : three (V, 3) ndarray
        The ``inner_skull``, ``outer_skull`` and ``scalp`` of `bidsapp.methods.head.model_head`.
    faces : (F, 3) ndarray
        That result's ``faces``.
    vault : (V,) ndarray of bool
        That result's ``validated``.
    landmarks_mm : mapping, optional
        Any of "NAS", "LPA", "RPA" and "INI", in RAS millimetres. The others are found.
    settings : EegSettings, optional
    progress : callable, optional
        Called before each step with its name and the share of the work that is done.

    Raises
    ------
    UnusableImageError
        If no source of the cortex shows on the cap.
    """
    if len(layers) != 3:
        raise ValueError(f"layers must be inner skull, outer skull and scalp, got {len(layers)}.")
    given_mm = {name: np.asarray(point) for name, point in (landmarks_mm or {}).items()}
    if unknown := sorted(given_mm.keys() - LANDMARKS_MNI305_MM.keys()):
        raise ValueError(f"landmarks_mm may name {list(LANDMARKS_MNI305_MM)}, got {unknown}.")
    return _model(
        [Mesh(vertices, faces) for vertices in layers],
        vault,
        {hemi: _meshes(side) for hemi, side in hemispheres.items()},
        Volume(t1w, Grid(t1w.shape, voxel_to_world)),
        world_to_mni305(template_to_world),
        given_mm,
        settings or EegSettings(),
        progress or silent,
    )


def _meshes(side: CorticalSurfaces) -> CortexMeshes:
    white = Mesh(side.white, side.faces)
    pial = white.moved_to(side.pial)
    return CortexMeshes(white, pial, side.sphere, side.registered_sphere, side.labels)


def _model(
    layers: Sequence[Mesh],
    vault: Mask,
    cortex: Mapping[str, CortexMeshes],
    scan: Volume,
    to_mni305: Array,
    given_mm: Mapping[str, Array],
    settings: EegSettings,
    progress: Progress,
) -> EegResult:
    # Threaded BLAS would make rounding depend on the thread count.
    with threadpool_limits(1, user_api="blas"):
        progress("placing electrodes", 0.0)
        *skull, scalp = shells = nested_shells(layers)
        landmarks = find_landmarks(scalp, scan, to_mni305, given_mm)
        electrodes_mm = place_electrodes(landmarks.scalp, landmarks.points_mm)
        places_mm = np.array(list(electrodes_mm.values()))
        beneath = look_beneath(places_mm, cortex, skull)
        cap = Cap(
            landmarks,
            list(electrodes_mm),
            list(map(system_of, electrodes_mm)),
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
            skull_ratio=settings.skull_ratio,
            lead_field=settings.lead_field,
            progress=lambda step, share: progress(step, 0.1 + 0.9 * share),
        )
    # As in the spectrum method: along a sphere with the pial surface's area
    cycles_per_cm = {
        hemi: 10 * np.arange(1, gains.size + 1) / np.sqrt(np.pi * cortex[hemi].pial.area())
        for hemi, gains in sampling.gains.items()
    }
    return EegResult(
        cap=cap,
        sources=sources,
        sampling=sampling,
        cortical_cycles_per_cm=cycles_per_cm,
        findings=(*landmarks.findings, *sampling.findings),
    )
