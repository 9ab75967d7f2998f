"""Time the steps that have a peer, on aomic, and write them to the JSON file given."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel as nib
import numba

from benchmarks.running import DATA, THREADS, derivative
from bidsapp.methods.cortex import _hemisphere, reconstruct_cortex
from bidsapp.methods.tissue import _pipeline, segment_tissue

# Under the name of the peers' step
_STEPS = {
    "sanlm": (_pipeline, ["denoise"]),
    "n4": (_pipeline, ["rough_bias", "refine_bias"]),
    "syn": (_pipeline, ["locate_brain", "register_coarsely", "register_finely"]),
    "pbt": (_hemisphere, ["measure_thickness"]),
    "cubes": (_hemisphere, ["extract_midthickness"]),
    "sphere": (_hemisphere, ["map_to_sphere"]),
    "demons": (_hemisphere, ["inflate", "register"]),
}


def main(result: str) -> None:
    seconds: dict[str, list[float]] = {step: [] for step in _STEPS}
    for step, (module, names) in _STEPS.items():
        for name in names:
            setattr(module, name, _timed(getattr(module, name), seconds[step]))
    numba.set_num_threads(THREADS)
    scan = nib.Nifti1Image.from_filename(derivative(DATA / "heads", "sub-aomic", "T1w.nii.gz"))
    tissue = segment_tissue(scan.get_fdata(), scan.affine)
    reconstruct_cortex(
        tissue.gm, tissue.wm, tissue.regions, scan.affine, template_to_world=tissue.warp.affine
    )
    Path(result).write_text(json.dumps({step: sum(calls) for step, calls in seconds.items()}))


def _timed(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        result = function(*arguments, **keywords)
        seconds.append(time.perf_counter() - started)
        return result

    return call


if __name__ == "__main__":
    main(sys.argv[1])
