"""The peers' cortex chain, from CAT's C library. Runs in the peers' own environment.

Usage: {thickness,surface} FOLDER
Each FOLDER/*.npz holds a `label` map at 0.5 mm, and gets a result of the same name in FOLDER/out.
For surfaces it also holds the `affine` and a template's `surface`, `sphere` and `faces`.
"""

import sys
import time
from pathlib import Path
from typing import Any

import cat_surf
import numpy as np

_VOXEL_MM = np.full(3, 0.5)


def thickness(given: Any) -> dict[str, Any]:
    # The default adds 0.25 mm for the bias of CAT's segmentation, which a phantom does not have.
    label = np.asfortranarray(given["label"])
    return {"thickness": cat_surf.vol_thickness_pbt(label, _VOXEL_MM, correct_thickness=0.0)[0]}


def surface(given: Any) -> dict[str, Any]:
    marks = [time.perf_counter()]
    measured, position, *_ = cat_surf.vol_thickness_pbt(
        np.asfortranarray(given["label"]), _VOXEL_MM
    )
    marks.append(time.perf_counter())
    mesh = cat_surf.reduce_mesh(*cat_surf.vol_marching_cubes((position, given["affine"])), 280_000)
    marks.append(time.perf_counter())
    sphere = cat_surf.surf_to_sphere(*mesh, stop_at=6, relax=True)
    marks.append(time.perf_counter())
    template = [(given[name], given["faces"]) for name in ("surface", "sphere")]
    cat_surf.spherical_demon(mesh, sphere, *template)
    return {
        "seconds": np.diff([*marks, time.perf_counter()]),
        "thickness": measured,
        "vertices": mesh[0],
        "faces": mesh[1],
        "sphere": sphere[0],
    }


def main(job: str, folder: str) -> None:
    (Path(folder) / "out").mkdir()
    for path in sorted(Path(folder).glob("*.npz")):
        result = {"thickness": thickness, "surface": surface}[job](np.load(path))
        np.savez(path.parent / "out" / path.name, **result)


if __name__ == "__main__":
    main(*sys.argv[1:])
