"""Bring each image to the T1w, and read it between the white and the pial surface."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.anatomy.ribbon import Ribbon
from bidsapp.atlas.fsaverage import FIRST_INDEX, SIDES, load_average
from bidsapp.checks.mri_files import is_ruinous
from bidsapp.checks.profiles import IMAGE_FILE, IMAGE_UNREADABLE
from bidsapp.dataset.reading.mri.nifti import read_series
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing import gifti
from bidsapp.errors import UserError
from bidsapp.methods import Finding
from bidsapp.methods.profiles import (
    Layers,
    ProfileResult,
    ProfileSettings,
    ReferenceT1w,
    measure_profile,
)
from bidsapp.stages import cortex, tissue
from bidsapp.stages.declaration import Outcome, Steps
from bidsapp.stages.job import Job
from bidsapp.stages.profiles import ANATOMICAL, FURTHER, PROFILE, REGION_TABLE, SURFACE
from bidsapp.stages.profiles.figures import draw_profile
from bidsapp.volume.grid import Volume, rotation_of
from bidsapp.volume.wrap_around import find_rolls, roll

# Peak memory: a fixed part, and a part for each voxel of the T1w.
_BASE_MB = 1200
_MB_PER_VOXEL = 2.5e-5


@dataclass(frozen=True, eq=False)
class _ImageProfile:
    label: str
    file: str
    result: ProfileResult


def run(job: Job[ProfileSettings]) -> Outcome:
    job.progress("reading", 0.0)
    sides = (hemi for hemi in SIDES if job.has(cortex.SURFACE(hemi, "pial")))
    layers = {hemi: Layers.of(_read_ribbon(job, hemi), job.settings.shares) for hemi in sides}
    for hemi, side in layers.items():
        job.writer.file(SURFACE(hemi), gifti.surface_xml(side.halfway, hemi, "midthickness"))
    t1w, mask = job.reader.images(tissue.CORRECTED, tissue.MASK)
    upright = rotation_of(np.array(job.detail(tissue.TEMPLATE_TO_WORLD)))
    findings: list[Finding] = []
    rows, pictures, files = [], {}, {}
    # Threaded BLAS would make rounding depend on the thread count.
    with threadpool_limits(1, user_api="blas"):
        reference = ReferenceT1w.of(t1w, mask.data > 0)
        for image in _measure_images(job, t1w, layers, reference, findings):
            rows += _write(job, image)
            files[image.label] = image.file
            picture = draw_profile(layers, image.result.values, job.settings.shares, upright)
            pictures[f"profile{image.label}"] = picture
    job.writer.table(REGION_TABLE, rows)
    metrics = {"images": "+".join(files), "image_files": files}
    return Outcome(findings=findings, metrics=metrics, pictures=pictures, details={})


def _read_ribbon(job: Job[ProfileSettings], hemi: str) -> Ribbon:
    white, faces = job.reader.gifti(cortex.SURFACE(hemi, "white"))
    pial = job.reader.gifti(cortex.SURFACE(hemi, "pial"))[0]
    return Ribbon.from_arrays(white, pial, faces, job.reader.gifti(cortex.REGIONS(hemi))[0])


def _measure_images(
    job: Job[ProfileSettings],
    t1w: Volume,
    layers: Mapping[str, Layers],
    reference: ReferenceT1w,
    findings: list[Finding],
) -> Iterator[_ImageProfile]:
    """Read and measure the images one at a time, and add what is wrong with them to `findings`."""
    # The cortex stage has judged the T1w's voxels.
    yield _ImageProfile("T1w", str(job.scan.relative), measure_profile(t1w, layers, name="T1w"))
    scans, taken = [*job.files(ANATOMICAL), *job.files(FURTHER)], {"T1w"}
    for number, scan in enumerate(scans):
        name = scan.relative.name
        job.progress(f"reading {name}", (number + 1) / (len(scans) + 1))
        try:
            loaded = read_series(scan)
        except UserError as error:
            findings.append(IMAGE_UNREADABLE.finding(error=error))
            continue
        mean = Volume(loaded.volume.data.mean(axis=3), loaded.volume.grid)
        volume = roll(mean, find_rolls(mean))
        is_aligned = scan.name.entities.get("space") == "T1w"
        result = measure_profile(
            volume, layers, name=name, reference=None if is_aligned else reference
        )
        label = image_label(scan)
        label = label if label not in taken else f"{label}{number + 2}"
        parts = (label,) if result.values else ()
        findings += [
            IMAGE_FILE.finding(parts=parts * is_ruinous(finding), name=name, fault=finding.message)
            for finding in loaded.findings
            if finding.is_warning and _is_signal(scan)
        ]
        findings += [replace(finding, parts=parts) for finding in result.findings]
        if result.values:
            taken.add(label)
            yield _ImageProfile(label, str(scan.relative), result)


def _is_signal(scan: Scan) -> bool:
    """Tell a measured image from a map, which may be clipped, negative or masked on purpose."""
    return scan.is_raw and not scan.suffix.endswith("map")


def image_label(scan: Scan) -> str:
    """Name an image by its suffix and its own entities, as in ``T2wAcqhighRun2``."""
    pairs = (x for x in scan.name.entities.items() if x[0] not in ("sub", "ses", "space"))
    words = scan.suffix + "".join(key.capitalize() + value for key, value in pairs)
    return "".join(letter for letter in words if letter.isascii() and letter.isalnum())


def _write(job: Job[ProfileSettings], image: _ImageProfile) -> list[tuple[Any, ...]]:
    """Write an image's maps, and return its rows of the regional table."""
    shares, rows = job.settings.shares, []
    for hemi, values in image.result.values.items():
        maps = {f"{share:.3g}": layer for share, layer in zip(shares, values, strict=True)}
        content = gifti.shapes_xml(maps, hemi)
        job.writer.file(PROFILE(hemi, image.label), content, Image=image.file, Depths=shares)
        for label, means in image.result.regions[hemi].items():
            place = image.label, FIRST_INDEX[hemi] + label, hemi, load_average(hemi).names[label]
            rows += [(*place, share, mean) for share, mean in zip(shares, means, strict=True)]
    return rows


STEPS = Steps(
    settings=ProfileSettings,
    run=run,
    peak_mb=lambda job: _BASE_MB + _MB_PER_VOXEL * job.voxel_count(),
)
