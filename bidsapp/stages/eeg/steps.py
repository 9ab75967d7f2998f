"""Place the electrodes, solve the forward problem, and write both."""

from typing import NamedTuple

import numpy as np

from bidsapp.atlas.fsaverage import SIDES
from bidsapp.checks.head import T1W_ONLY
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.mri.nifti import read_volume
from bidsapp.methods.eeg import EegSettings, model_eeg
from bidsapp.stages import cortex, head, tissue
from bidsapp.stages.declaration import Outcome, Steps
from bidsapp.stages.eeg import landmarks, tables
from bidsapp.stages.eeg.figures import draw_eeg_figures
from bidsapp.stages.job import Job, NotApplicableError
from bidsapp.stages.subject_folder.common import SubjectPlace
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import rotation_of
from bidsapp.volume.wrap_around import roll

# Peak memory: the matrices, and a part for each voxel of the input.
_BASE_MB = 1400
_MB_PER_VOXEL = 1.5e-5


class _StoredHemisphere(NamedTuple):
    faces: Array
    white: Array
    pial: Array
    sphere: Array
    registered_sphere: Array
    labels: Array


def run(job: Job[EegSettings]) -> Outcome:
    if job.detail(tissue.IS_STRIPPED):
        raise NotApplicableError("The scan is skull-stripped. Electrodes need the whole head.")
    job.progress("reading", 0.0)
    reader, template_to_world = job.reader, np.array(job.detail(tissue.TEMPLATE_TO_WORLD))
    layers = [reader.gifti(head.SURFACE(name)) for name in ("innerskull", "outerskull", "scalp")]
    sides = [hemi for hemi in SIDES if job.has(cortex.SURFACE(hemi, "pial"))]
    hemispheres = {hemi: _read_hemisphere(job, hemi) for hemi in sides}
    scan = roll(read_volume(job.scan).volume, np.array(job.detail(tissue.ROLLS)))
    folder = SubjectPlace(job, scan.grid)
    given_mm, findings = landmarks.read_given(job, scan.grid, folder)
    result = model_eeg(
        scan.data,
        scan.grid.voxel_to_world,
        template_to_world=template_to_world,
        hemispheres=hemispheres,
        layers=[vertices for vertices, _ in layers],
        faces=layers[0][1],
        vault=reader.gifti(head.EVIDENCE("validated"))[0] > 0,
        landmarks_mm=given_mm,
        settings=job.settings,
        progress=lambda step, share: job.progress(step, 0.05 + 0.8 * share),
    )

    job.progress("writing", 0.85)
    cap, sampling = result.cap, result.sampling
    rows = tables.electrode_rows(cap, reader.moved(tissue.FROM_TEMPLATE, cap.beneath.cortex_mm))
    tables.write_cap(job, cap, rows)
    tables.write_regions(job.writer, result)
    tables.write_spectra(job.writer, result)
    if sampling.lead_field is not None:
        tables.write_lead_field(job.writer, result, sampling.lead_field)
    findings += result.findings
    findings += landmarks.write_fiducials(folder, cap.landmarks.points_mm)
    shown = [row for row in rows if row["system"] == "10-20"]
    metrics = sampling.summary | {
        "scalp_to_cortex_mm": float(np.mean([row["scalp_to_cortex_mm"] for row in shown]))
    }

    job.progress("drawing", 0.9)
    inflated = {hemi: Mesh(*reader.gifti(cortex.SURFACE(hemi, "inflated"))) for hemi in sides}
    upright = rotation_of(template_to_world)
    skull = job.earlier[job.scan, head.STAGE.name]
    return Outcome(
        findings=findings,
        metrics={
            **{key: round(value, 3) for key, value in metrics.items()},
            "landmarks": cap.landmarks.origins,
        },
        pictures=draw_eeg_figures(result, inflated, upright),
        details={
            "electrodes": shown,
            "is_skull_from_t1w": any(
                finding["code"] == T1W_ONLY.code for finding in skull.findings
            ),
        },
    )


def _read_hemisphere(job: Job[EegSettings], hemi: str) -> _StoredHemisphere:
    white, faces = job.reader.gifti(cortex.SURFACE(hemi, "white"))
    others = [cortex.SURFACE(hemi, "pial"), cortex.SURFACE(hemi, "sphere")]
    others += [cortex.ALIGNED_SPHERE(hemi), cortex.REGIONS(hemi)]
    pial, sphere, aligned, labels = (job.reader.gifti(product)[0] for product in others)
    return _StoredHemisphere(faces, white, pial, sphere, aligned, labels)


STEPS = Steps(
    settings=EegSettings,
    run=run,
    peak_mb=lambda job: _BASE_MB + _MB_PER_VOXEL * job.voxel_count(),
    causes=landmarks.causes,
)
