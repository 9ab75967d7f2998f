"""Measures of the eeg stage, shared by the benchmarks and the tests."""

import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from benchmarks.cortex_measures import read_gifti
from benchmarks.handover_measures import where, world_to_surface
from benchmarks.running import derivative
from bidsapp.atlas.fsaverage import coarse_sphere, load_average
from bidsapp.compute.arrays import Array
from bidsapp.methods.eeg._electrodes import place_electrodes
from bidsapp.methods.eeg._forward import Conductor
from bidsapp.methods.eeg._shell import Shell
from bidsapp.methods.eeg._sources import keep_inside
from bidsapp.methods.eeg._spectra import Modes
from bidsapp.phantoms.spheres import RADII_MM, scalp_potentials
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import row_lengths, unit_rows

# For radial dipoles at a radius in mm: the degree that holds 99 % at each of the skull's ratios
SPHERE_DEGREES = {76: {25: 11, 50: 9, 80: 8}, 70: {25: 8, 50: 7, 80: 6}, 60: {25: 5, 50: 5, 80: 4}}
CENTRAL = ("precentral", "postcentral")
OCCIPITAL = ("lateraloccipital", "cuneus", "pericalcarine", "lingual")


class Comparison(NamedTuple):
    """For each dipole: the distance between the normalised topographies, and ours over theirs."""

    differences: Array
    ratios: Array


def compare(ours: Array, theirs: Array) -> Comparison:
    """Of topographies in columns, each about its mean."""
    ours, theirs = (gain.T - gain.T.mean(axis=1, keepdims=True) for gain in (ours, theirs))
    differences = row_lengths(unit_rows(ours) - unit_rows(theirs))
    return Comparison(differences, row_lengths(ours) / row_lengths(theirs))


def spheres(radii_mm: tuple[float, ...] = RADII_MM) -> list[Mesh]:
    return [coarse_sphere().moved_to(radius * coarse_sphere().vertices) for radius in radii_mm]


def against_series(
    head: Conductor, transfer: Array, depth_mm: float, radii_mm: tuple[float, ...] = RADII_MM
) -> Comparison:
    """Of 100 dipoles at this depth under the skull: half radial, and half tangential."""
    rng = np.random.default_rng(0)
    outwards, other = unit_rows(rng.normal(size=(2, 100, 3)))
    moments = np.vstack([outwards[:50], unit_rows(np.cross(outwards, other))[50:]])
    places_mm = (radii_mm[0] - depth_mm) * outwards
    truth = [
        scalp_potentials(coarse_sphere().vertices, place, moment, 50, radii_mm)
        for place, moment in zip(places_mm, moments, strict=True)
    ]
    return compare(head.read_out(transfer, places_mm, moments), np.transpose(truth))


def sphere_degree(
    head: Conductor, modes: Modes, to_modes: Array, radius_mm: float
) -> tuple[int, float]:
    """For radial dipoles: the degree of the last mode needed, and that of its stated wavelength."""
    outwards = unit_rows(np.random.default_rng(0).normal(size=(51, 3)))
    amplitudes = head.read_out(to_modes, radius_mm * outwards, outwards)
    spacing_mm = np.median(modes.spacings_mm(amplitudes, 0.99))
    mode = 1 + np.abs(np.pi / modes.radians_per_mm - spacing_mm).argmin()
    return int(np.sqrt(mode)), float(np.sqrt((np.pi * RADII_MM[2] / spacing_mm) ** 2 + 0.25) - 0.5)


def sphere_position_errors_mm(radius_mm: float = 92.0) -> dict[str, float]:
    montage = mne.channels.make_standard_montage("spherical_1005", head_size=radius_mm / 1000)
    sphere = load_average("L").sphere
    scalp = Shell(sphere.moved_to(radius_mm * unit_rows(sphere.vertices)), np.zeros(3))
    axes = {"NAS": (0, 1, 0), "LPA": (-1, 0, 0), "RPA": (1, 0, 0), "INI": (0, -1, 0)}
    ours = place_electrodes(scalp, {name: radius_mm * np.array(x) for name, x in axes.items()})
    theirs = montage.get_positions()["ch_pos"]
    return {name: float(row_lengths(ours[name] - 1000 * theirs[name])) for name in theirs}


def against_mne(output: Path, subject: str, ico: int) -> tuple[Comparison, float, float]:
    """At the 10-05 positions, for 1,000 cortical dipoles. Also the CPU seconds of each solution."""
    model = mne.make_bem_model(ico=ico, conductivity=(0.3, 0.006, 0.3), **where(output, subject))
    layers = [Mesh(1000 * surface["rr"], surface["tris"]) for surface in reversed(model)]
    inner, _, scalp = (Shell(layer, layers[0].vertices.mean(axis=0)) for layer in layers)
    to_surface = world_to_surface(output, subject)
    sides = [
        Mesh(*read_gifti(derivative(output, subject, f"hemi-{x}_white.surf.gii"))) for x in "LR"
    ]
    chosen = np.random.default_rng(0).choice(sum(len(side.vertices) for side in sides), 1000, False)
    white_mm = apply_affine(to_surface, np.vstack([side.vertices for side in sides])[chosen])
    places_mm = keep_inside(white_mm, inner)[0]
    moments = np.vstack([side.normals() for side in sides])[chosen]
    hits = scalp.hits(apply_affine(to_surface, positions_mm(output, subject)))

    started = time.process_time()
    head = Conductor(layers)
    transfer = head.transfer(50)
    between = time.process_time()
    solution = mne.make_bem_solution(model)
    ended = time.process_time()

    ours = hits.interpolate(head.read_out(transfer, places_mm, moments))
    gain = mne_gain(solution, hits.interpolate(scalp.mesh.vertices), places_mm)
    theirs = np.einsum("esc,sc->es", gain, moments)
    return compare(ours, theirs), between - started, ended - between


def mne_gain(conductor: Any, electrodes_mm: Array, places_mm: Array) -> Array:
    """(electrodes, sources, 3) in V/(A m), with all in the conductor's frame."""
    names = list(map(str, range(len(electrodes_mm))))
    info = mne.create_info(names, 1000.0, "eeg")
    for channel, place_mm in zip(info["chs"], electrodes_mm, strict=True):
        channel["loc"][:6] = *place_mm / 1000, 0, 0, 0
    points = {"rr": places_mm / 1000, "nn": unit_rows(np.ones_like(places_mm))}
    sources = mne.setup_volume_source_space(pos=points)
    forward = mne.make_forward_solution(info, None, sources, conductor, meg=False)
    return np.asarray(forward["sol"]["data"].reshape(len(names), len(places_mm), 3))


def electrodes(output: Path, visit: str) -> pd.DataFrame:
    folder = output.joinpath(*visit.split("_"), "eeg")
    return pd.read_csv(folder / f"{visit}_space-T1w_electrodes.tsv", sep="\t", index_col="name")


def positions_mm(output: Path, visit: str) -> Array:
    return np.asarray(electrodes(output, visit)[["x", "y", "z"]])


def metrics(output: Path, stem: str) -> dict[str, Any]:
    return dict(json.loads(derivative(output, stem, "desc-eeg_metrics.json").read_text()))


def lie_right(output: Path, visit: str) -> dict[str, bool]:
    """Whether C3, C4, O1 and O2 lie over the cortex that they are named for."""
    table = electrodes(output, visit)
    expected = {"C3": CENTRAL, "C4": CENTRAL, "O1": OCCIPITAL, "O2": OCCIPITAL}
    return {
        name: table.region[name] in regions and table.hemi[name] == "RL"[int(name[1]) % 2]
        for name, regions in expected.items()
    }


def rescan_distances_mm(output: Path, first: str, second: str) -> Array:
    """Between like electrodes, after a rigid fit of the two scans' cortex, not of the caps."""
    cortices = []
    for visit in (first, second):
        for hemi in "LR":
            white, aligned = (
                Mesh(*read_gifti(derivative(output, visit, f"hemi-{hemi}_{name}.surf.gii")))
                for name in ("white", "space-fsaverage_desc-reg_sphere")
            )
            hits = Shell(aligned, np.zeros(3)).hits(coarse_sphere().vertices)
            cortices.append(hits.interpolate(white.vertices))
    fixed, moving = np.vstack(cortices[:2]), np.vstack(cortices[2:])
    turn = Rotation.align_vectors(fixed - fixed.mean(axis=0), moving - moving.mean(axis=0))[0]
    moved_mm = turn.apply(positions_mm(output, second) - moving.mean(axis=0)) + fixed.mean(axis=0)
    return row_lengths(moved_mm - positions_mm(output, first))
