"""Measure the spectra of both hemispheres, and write them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.atlas.fsaverage import SIDES
from bidsapp.checks.spectrum import FREESURFER_SURFACES
from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import parallel_map
from bidsapp.dataset.finding.companions import FREESURFER_FILES
from bidsapp.dataset.reading.mri import freesurfer
from bidsapp.dataset.reading.mri.freesurfer import Surfaces
from bidsapp.dataset.reading.mri.freesurfer_checks import judge_surfaces
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing import gifti
from bidsapp.dataset.writing.npz import npz_bytes
from bidsapp.dataset.writing.rounding import to_bits
from bidsapp.errors import UserError
from bidsapp.methods import Finding, UnusableImageError
from bidsapp.methods.spectrum import (
    SpectrumResult,
    SpectrumSettings,
    measure_spectrum,
    regression_line,
    scaled_amplitudes,
)
from bidsapp.stages import cortex
from bidsapp.stages.declaration import Outcome, Steps
from bidsapp.stages.job import Job
from bidsapp.stages.spectrum import (
    BANDS,
    FREESURFER,
    HARMONICS,
    REBUILT,
    REBUILT_DEGREES,
    SPECTRUM,
    UNITS,
)
from bidsapp.stages.spectrum.figures import draw_spectrum_figures
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.packing import SHOWN_STEP_MM, rounded_vertices

_AMPLITUDES: dict[str, Any] = {"min": np.min, "mean": np.mean, "max": np.max}
# These are 98 % of the coefficients, and so small that 0.2 % of them moves no vertex by 0.001 mm.
_FIRST_ROUNDED_DEGREE = 65
_FINE_BITS = 9
# Peak memory: a fixed part, a part for each ray, and one for each voxel if the scan is read.
_BASE_MB = 700
_MB_PER_RAY = 3e-4
_MB_PER_VOXEL = 1e-5


def run(job: Job[SpectrumSettings]) -> Outcome:
    job.progress("reading", 0.0)
    theirs = dict(
        zip(FREESURFER_FILES, (file.path for file in job.files(FREESURFER)), strict=False)
    )
    surfaces, findings = (
        _read_freesurfer(job.scan, theirs) if theirs else (_read_cortex_stage(job), [])
    )

    def analyse(hemi: str) -> tuple[SpectrumResult, dict[int, Mesh]]:
        given = surfaces[hemi]
        try:
            result = measure_spectrum(
                given.pial,
                given.faces,
                given.sphere,
                convexity=given.convexity,
                curvature=given.curvature,
                settings=job.settings,
            )
        except UnusableImageError as error:
            file = theirs.get(f"{hemi.lower()}h.pial", f"{SIDES[hemi]} hemisphere")
            raise UnusableImageError(f"{file}: {error}") from error
        degrees = [degree for degree in REBUILT_DEGREES if degree < job.settings.bandwidth]
        pial = Mesh(given.pial, given.faces)
        return result, {degree: pial.moved_to(result.rebuild(degree)) for degree in degrees}

    job.progress("transforming", 0.1)
    analyses = dict(zip(surfaces, parallel_map(analyse, list(surfaces)), strict=True))
    results = {hemi: result for hemi, (result, _) in analyses.items()}
    rebuilt = {hemi: meshes for hemi, (_, meshes) in analyses.items()}
    if theirs:
        findings += judge_surfaces(job.scan, surfaces)

    job.progress("writing", 0.55)
    parallel_map(lambda hemi: _write(job, hemi, *analyses[hemi]), list(analyses))
    metrics: dict[str, float | None] = {}
    for hemi, side in SIDES.items():
        of_side = _metrics(results.get(hemi), job.settings)
        metrics |= {f"{side}_{key}": value for key, value in of_side.items()}
        if hemi in results:
            findings += [
                replace(
                    finding,
                    parts=(hemi,),
                    message=f"{side.capitalize()} hemisphere: {finding.message}",
                )
                for finding in results[hemi].findings
            ]
    checks = {SIDES[hemi]: result.checks for hemi, result in results.items()}
    about = {"surfaces": "FreeSurfer" if theirs else "Kopfwerk", "sampling": checks}

    job.progress("drawing", 0.7)
    return Outcome(
        findings=findings,
        metrics={**metrics, **about},
        pictures=draw_spectrum_figures(results, rebuilt, job.settings),
        details={"bands": BANDS, "checks": checks},
    )


def _read_cortex_stage(job: Job[SpectrumSettings]) -> dict[str, Surfaces]:
    surfaces = {}
    for hemi in (side for side in SIDES if job.has(cortex.SURFACE(side, "pial"))):
        pial, faces = job.reader.gifti(cortex.SURFACE(hemi, "pial"))
        others = cortex.SURFACE(hemi, "sphere"), cortex.MAP(hemi, "sulc"), cortex.MAP(hemi, "curv")
        sphere, sulc, curv = (job.reader.gifti(file)[0] for file in others)
        surfaces[hemi] = Surfaces(pial, faces, sphere, sulc, curv)
    return surfaces


def _read_freesurfer(
    scan: Scan, files: Mapping[str, Path]
) -> tuple[dict[str, Surfaces], list[Finding]]:
    folder = files["lh.sphere"].parents[1]
    # A folder for the whole participant may have been made from another session or run.
    shared = scan.stem not in (folder.name, f"sub-{folder.name}")
    remarks = ""
    pials = [files[f"{hemi}h.pial"].name for hemi in "lr"]
    if pials != ["lh.pial", "rh.pial"]:
        remarks += f" The pial surfaces are {' and '.join(pials)}."
    if shared:
        remarks += " That folder is not named for this scan alone, so it may come from another."
    surfaces = {hemi: freesurfer.read_hemisphere(files, hemi) for hemi in SIDES}
    return surfaces, [FREESURFER_SURFACES.finding(subject=folder.name, remarks=remarks)]


def _metrics(result: SpectrumResult | None, settings: SpectrumSettings) -> dict[str, float | None]:
    """Gather the metrics, under the same keys even if a hemisphere or a band is missing."""
    metrics: dict[str, float | None] = {}
    for name in UNITS:
        spectrum = result.spectra[name] if result else None
        power = spectrum.power if spectrum else np.empty(0)
        degree = spectrum.relevant_degree if spectrum else None
        metrics[f"{name}_relevant_degree"] = degree
        metrics[f"{name}_relevant_cycles_per_cm"] = (
            round(float(result.cycles_per_cm[degree]), 4) if result else None
        )
        metrics[f"{name}_power"] = float(power.sum()) if result else None
        line = regression_line(spectrum, settings) if spectrum else None
        metrics[f"{name}_slope"] = round(line.slope, 4) if line else None
        metrics[f"{name}_intercept"] = round(line.intercept, 4) if line else None
        for first, last in BANDS:
            measured = last < power.size
            metrics[f"{name}_power_{first}_{last}"] = (
                float(power[first : last + 1].sum()) if measured else None
            )
    return metrics


def _write(
    job: Job[SpectrumSettings], hemi: str, result: SpectrumResult, rebuilt: dict[int, Mesh]
) -> None:
    writer, degrees = job.writer, range(result.cycles_per_cm.size)
    columns: dict[str, Any] = {"degree": degrees, "cycles_per_cm": result.cycles_per_cm}
    for name, spectrum in result.spectra.items():
        columns |= {name: spectrum.power, f"{name}_cumulative": spectrum.cumulative}
        sizes = scaled_amplitudes(spectrum, job.settings.scaling)
        by_degree = [np.concatenate([sizes[n, : n + 1], sizes[n, 1 : n + 1]]) for n in degrees]
        for kind, summary in _AMPLITUDES.items():
            columns[f"{name}_amplitude_{kind}"] = list(map(summary, by_degree))
    rows = ({key: values[degree] for key, values in columns.items()} for degree in degrees)
    writer.table(SPECTRUM(hemi), rows)

    arrays = {name: spectrum.coefficients for name, spectrum in result.spectra.items()} | {
        "shape": result.shape
    }
    writer.file(HARMONICS(hemi), npz_bytes({key: _stored(x) for key, x in arrays.items()}))
    for degree, mesh in rebuilt.items():
        shown = Mesh(rounded_vertices(mesh, SHOWN_STEP_MM), mesh.faces)
        writer.file(REBUILT(hemi, degree), gifti.surface_xml(shown, hemi, "pial"))


def _stored(coefficients: Array) -> Array:
    stored = coefficients.astype(np.complex64, order="C")
    fine = stored.view(np.float32)[..., _FIRST_ROUNDED_DEGREE:, :]
    fine[...] = to_bits(fine, _FINE_BITS)
    return stored


def _peak_mb(job: Job[SpectrumSettings]) -> float:
    voxels = 0
    # FreeSurfer's surfaces are analysed even if their scan cannot be read.
    with suppress(UserError):
        voxels = job.voxel_count() if job.files(FREESURFER) else 0
    return float(_BASE_MB + _MB_PER_RAY * 4 * job.settings.bandwidth**2 + _MB_PER_VOXEL * voxels)


STEPS = Steps(
    settings=SpectrumSettings,
    run=run,
    peak_mb=_peak_mb,
)
