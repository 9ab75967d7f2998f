"""Model the head, and write it in our formats and in MNE-Python's."""

from dataclasses import replace

import numpy as np

from bidsapp.checks.head import PDW_UNREADABLE
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.mri.anatomical import read_companion
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.writing import gifti, itk
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.errors import UserError
from bidsapp.methods import Finding
from bidsapp.methods.head import HeadResult, HeadSettings, model_head
from bidsapp.stages import head as stage
from bidsapp.stages import tissue
from bidsapp.stages.declaration import Outcome, Steps
from bidsapp.stages.head.figures import draw_head_figures
from bidsapp.stages.job import Job, NotApplicableError
from bidsapp.stages.subject_folder.common import SubjectFolder
from bidsapp.stages.subject_folder.head_part import write_head
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume

_COMPARTMENTS = {1: "intracranial", 2: "bone", 3: "scalp"}
# Each surface's name in our files, and in MNE-Python's.
_SURFACES = {"innerskull": "inner_skull", "outerskull": "outer_skull", "scalp": "outer_skin"}
_EVIDENCE = ("from_pdw", "from_t2w", "validated", "skull_enforced", "scalp_enforced")
_T2W = tissue.ALIGNED("T2w")
# Peak memory: a fixed part, and a part for each voxel of the input.
_BASE_MB = 1000
_MB_PER_VOXEL = 3e-5


def run(job: Job[HeadSettings]) -> Outcome:
    if job.detail(tissue.IS_STRIPPED):
        raise NotApplicableError("The scan is skull-stripped. A head model needs the whole head.")
    job.progress("reading", 0.0)
    template_to_world = np.array(job.detail(tissue.TEMPLATE_TO_WORLD))
    t1w, frame = job.reader.image_and_frame(tissue.CORRECTED)
    labels = job.reader.image(tissue.LABELS).data
    pdw, pdw_name, notes = _read_pdw(job)
    t2w = job.reader.image(_T2W).data if job.has(_T2W) else None
    head = model_head(
        t1w.data,
        labels,
        t1w.grid.voxel_to_world,
        template_to_world=template_to_world,
        pdw=pdw,
        aligned_t2w=t2w,
        settings=job.settings,
        progress=lambda step, share: job.progress(step, 0.1 + 0.6 * share),
    )

    job.progress("writing", 0.7)
    if head.aligned_pdw is not None:
        job.writer.contrasts.append("PDw")
    meshes = {
        name: Mesh(vertices, head.faces)
        for name, vertices in zip(
            _SURFACES, (head.inner_skull, head.outer_skull, head.scalp), strict=True
        )
    }
    _write(job.writer, head, meshes, frame)
    folder = SubjectFolder(job, t1w, labels)
    if not (refusal := folder.refusal()):
        renamed = {_SURFACES[name]: mesh for name, mesh in meshes.items()}
        write_head(folder, renamed, Volume(head.labels > 0, t1w.grid))
    metrics = {key: round(value, 3) for key, value in head.summary.items()}
    about = {"pdw": pdw_name, "pdw_used": head.aligned_pdw is not None, "mne_subject": folder.name}

    job.progress("drawing", 0.85)
    return Outcome(
        findings=(*notes, *head.findings, *refusal),
        metrics={**metrics, **about},
        pictures=draw_head_figures(head, t1w, Volume(labels, t1w.grid), template_to_world, t2w),
        details={"checks": head.checks},
    )


def _read_pdw(
    job: Job[HeadSettings],
) -> tuple[tuple[Array, Array] | None, str | None, list[Finding]]:
    """The image with its affine, its path in the dataset, and what the reader noticed."""
    if not (scan := job.companion(stage.PDW)):
        return None, None, []
    try:
        loaded = read_companion(scan)
    except UserError as error:
        return None, str(scan.relative), [PDW_UNREADABLE.finding(error=error)]
    notes = [replace(note, message=f"In the PDw: {note.message}") for note in loaded.findings]
    return (loaded.volume.data, loaded.volume.grid.voxel_to_world), str(scan.relative), notes


def _write(
    writer: DerivativeWriter, head: HeadResult, meshes: dict[str, Mesh], frame: Frame
) -> None:
    writer.image(stage.LABELS, head.labels, frame)
    writer.label_names(stage.LABELS, _COMPARTMENTS)
    for name, mesh in meshes.items():
        writer.file(stage.SURFACE(name), gifti.surface_xml(mesh, "head", name))
    writer.file(stage.THICKNESS, gifti.shape_xml(head.skull_thickness_mm, "head", "skullthickness"))
    for key in _EVIDENCE:
        name = key.replace("_", "")
        writer.file(stage.EVIDENCE(name), gifti.shape_xml(getattr(head, key), "head", name))
    if head.aligned_pdw is not None and head.t1w_to_pdw is not None:
        writer.image(stage.ALIGNED_PDW, head.aligned_pdw, frame)
        writer.file(stage.FROM_PDW, itk.affine_text(head.t1w_to_pdw))


STEPS = Steps(
    settings=HeadSettings,
    run=run,
    peak_mb=lambda job: _BASE_MB + _MB_PER_VOXEL * job.voxel_count(),
)
