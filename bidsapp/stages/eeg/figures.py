"""The pictures of the eeg stage. None shows the head below the landmarks, or from the front."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure

from bidsapp.atlas.fsaverage import SIDES
from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import parallel_dict
from bidsapp.methods.eeg import GYRAL_DEGREES, SYSTEMS, Cap, EegResult
from bidsapp.report.palette import ELECTRODES, HEMISPHERES
from bidsapp.report.shading import Mark, Panel, draw_surfaces
from bidsapp.report.slices import as_webp
from bidsapp.stages.cortex.figures import both_sides, with_wall
from bidsapp.surface.mesh import Mesh

_SIDES = {"left": "From the left", "above": "From above", "right": "From the right"}
_SKIN = (0.95, 0.86, 0.78)
_NO_SKIN = to_rgb(ELECTRODES["No skin in the scan"])
_DOT_PX = dict(zip(SYSTEMS, (13, 9, 5), strict=True))


def draw_eeg_figures(
    result: EegResult, inflated: Mapping[str, Mesh], upright: Array
) -> dict[str, bytes]:
    """WebP pictures by the names that the stage's template uses. `upright` turns row vectors."""
    span_uv = np.quantile(result.sampling.sensitivity_uv, (0.002, 0.99))
    scale = ScalarMappable(Normalize(*span_uv), "inferno")
    colours = {}
    for hemi, hits in result.sources.hits.items():
        values = result.sources.on_average(hemi, result.sampling.sensitivity_uv)
        is_cortex = np.min(values[hits.corners], axis=1) > 0
        colours[hemi] = with_wall(scale.to_rgba(hits.interpolate(values)), is_cortex)
    meshes = {hemi: mesh.moved_to(mesh.vertices @ upright) for hemi, mesh in inflated.items()}
    bar = scale, "RMS potential on the cap (µV)"
    return parallel_dict(
        {
            "sensitivity": partial(draw_surfaces, both_sides(meshes, colours), 4, bar),
            "cap": partial(_draw_cap, result.cap, upright),
            "scalpspectra": partial(_draw_spectra, result),
        }
    )


def _draw_cap(cap: Cap, upright: Array) -> bytes:
    landmarks, scalp = cap.landmarks, cap.landmarks.scalp
    is_high = landmarks.is_above_ring
    kept, faces = np.unique(scalp.mesh.faces[scalp.mesh.faces_at(is_high)], return_inverse=True)
    mesh = Mesh(scalp.mesh.vertices[kept] @ upright, faces)
    colours = np.where(landmarks.is_cut[kept, None], _NO_SKIN, _SKIN)
    normals = scalp.normals[scalp.nearest_vertices(cap.places_mm)] @ upright
    marks = []
    electrodes = zip(cap.names, cap.systems, cap.places_mm @ upright, normals, strict=True)
    for name, sparsest, place_mm, normal in electrodes:
        system = "Landmark" if name in ("Nz", "Iz", "T9", "T10") else sparsest
        label = name if system in ("Landmark", SYSTEMS[0]) else ""
        marks.append(Mark(place_mm, normal, ELECTRODES[system], _DOT_PX.get(system, 13), label))
    panels = [Panel(mesh, colours, side, title, marks) for side, title in _SIDES.items()]
    return draw_surfaces(panels, 3)


def _draw_spectra(result: EegResult) -> bytes:
    sampling, cycles_per_cm = result.sampling, result.cortical_cycles_per_cm
    figure = Figure((12, 3.8), 150)
    margins = {"left": 0.07, "right": 0.985, "bottom": 0.14, "top": 0.9, "wspace": 0.2}
    cortex, scalp = figure.subplots(1, 2, sharex=True, gridspec_kw=margins)
    for hemi, gains in sampling.gains.items():
        label = SIDES[hemi].capitalize()
        cortex.plot(cycles_per_cm[hemi], gains, color=HEMISPHERES[hemi], label=label)
    cortex.set(title="From the cortex to the scalp", xlabel="Cycles per cm along the cortex")
    cortex.set_ylabel("Gain")
    for power, colour, label in (
        (sampling.power_uv2, "#222", "This cortex"),
        (sampling.unfolded_power_uv2, "#e08214", "Without its folds"),
    ):
        scalp.plot(sampling.cycles_per_cm, power, ".", color=colour, label=label, ms=3.5)
    scalp.set(title="On the scalp", xlabel="Cycles per cm along the scalp", xlim=(0, 0.7))
    scalp.set_ylabel("Power of a mode (µV²)")
    nyquist = 10 / (2 * sampling.summary["electrode_spacing_mm"])
    scalp.axvline(nyquist, color="#222", ls=":", label="What the spacing samples")
    gyri = np.mean(
        [cycles[np.array(GYRAL_DEGREES) - 1] for cycles in cycles_per_cm.values()], axis=0
    )
    for axes in (cortex, scalp):
        axes.axvspan(*gyri, color="#eee", zorder=0, label="Gyri")
        axes.set_yscale("log")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, loc="upper right")
    return as_webp(figure)
