"""Run the peers' chains. Each runs once, however many benchmarks compare with it."""

import json
import shutil
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from benchmarks.running import (
    DATA,
    PEER_SCRIPTS,
    RESULTS,
    derivative,
    read_array,
    read_reference,
    run_kopfwerk,
    run_timed,
)
from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.atlas.sources import source_path
from bidsapp.methods.cortex._partition import isolate_hemisphere
from bidsapp.volume.grid import Grid, Volume, aligned_grid
from bidsapp.volume.morphology import closing, dilate, fill_holes
from bidsapp.volume.orientation import to_ras_order
from bidsapp.volume.resample import Sampler


@cache
def tissue_chain(peers: Path, participant: str) -> Path:
    """The folder of the results. The peers are handed a brain mask, which they cannot make."""
    if participant == "brainweb":
        mask, atlas = np.isin(read_reference("brainweb", "labels"), (1, 2, 3)), []
    else:
        brain, spacing_mm = read_reference(participant, "aparc+aseg") > 0, np.ones(3)
        mask = dilate(fill_holes(closing(brain, 4, spacing_mm)), 1.5, spacing_mm)
        atlas = [source_path("fsl_t1"), source_path("aseg")]
    folder = _fresh(participant)
    t1w = derivative(DATA / "heads", f"sub-{participant}", "T1w.nii.gz")
    affine = nib.Nifti1Image.from_filename(t1w).affine
    nib.Nifti1Image(mask.astype(np.uint8), affine).to_filename(folder / "mask.nii.gz")
    script = PEER_SCRIPTS / "tissue_chain.py"
    run_timed([peers, script, t1w, folder / "mask.nii.gz", folder, *atlas])
    return folder


@cache
def cortex_chain(peers: Path) -> list[dict[str, Any]]:
    """For each of aomic's hemispheres. The peers are handed our label map of it."""
    folder = _fresh("cortex")
    output = folder / "tissue"
    run_kopfwerk(DATA / "heads", output, "aomic")
    paths = [
        derivative(output, "sub-aomic", f"{name}.nii.gz")
        for name in ("label-GM_probseg", "label-WM_probseg", "atlas-aseg_dseg")
    ]
    gm, wm, numbers = map(read_array, paths)
    regions = Volume(numbers, Grid(numbers.shape, nib.Nifti1Image.from_filename(paths[2]).affine))
    labels = [to_ras_order(isolate_hemisphere(gm, wm, regions, side).label) for side in range(2)]
    templates = [
        {
            "surface": average.midthickness.vertices,
            "sphere": average.sphere.vertices,
            "faces": average.sphere.faces,
        }
        for average in map(load_average, SIDES)
    ]
    return run_cortex_job("surface", labels, templates, folder / "chain", peers)


def chain_seconds(peers: Path) -> dict[str, float]:
    """Of each step on aomic, for both hemispheres."""
    tissue = json.loads((tissue_chain(peers, "aomic") / "seconds.json").read_text())
    return {**tissue, **cortex_seconds(peers)}


def cortex_seconds(peers: Path) -> dict[str, float]:
    seconds = sum(hemisphere["seconds"] for hemisphere in cortex_chain(peers))
    return dict(zip(("pbt", "cubes", "sphere", "demons"), np.array(seconds).tolist(), strict=True))


def run_cortex_job(
    job: str, labels: Sequence[Volume], extras: Sequence[dict[str, Any]], folder: Path, peers: Path
) -> list[dict[str, Any]]:
    """The peers get each label map at 0.5 mm. Their results gain that grid's `affine`."""
    folder.mkdir(parents=True)
    grids = [aligned_grid(label.grid, 0.5) for label in labels]
    for n, (label, grid, extra) in enumerate(zip(labels, grids, extras, strict=True)):
        fine = Sampler(grid).linear(label, 1.0)
        np.savez(folder / f"{n}.npz", label=fine, affine=grid.voxel_to_world, **extra)
    run_timed([peers, PEER_SCRIPTS / "cortex_chain.py", job, folder])
    return [
        {**np.load(folder / "out" / f"{n}.npz"), "affine": grid.voxel_to_world}
        for n, grid in enumerate(grids)
    ]


def _fresh(name: str) -> Path:
    folder = RESULTS / "peers" / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder
