"""The head stage: skull and scalp for EEG and MEG, from a T1w and its session's PDw."""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from bidsapp.dataset import gifti, itk, mne_subject
from bidsapp.dataset.derivatives import DerivativeWriter
from bidsapp.dataset.nifti import Frame, read_volume
from bidsapp.dataset.pairing import find_pdw
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError
from bidsapp.methods import Finding
from bidsapp.methods.head import HeadResult, HeadSettings, model_head
from bidsapp.report.head_figures import draw_head_figures
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.arrays import Array
from bidsapp.volume.grid import Volume
from bidsapp.workflow.job import Job, NotApplicableError, Outcome, Steps
from bidsapp.workflow.options import Options

_COMPARTMENTS = {1: "intracranial", 2: "bone", 3: "scalp"}
# Each surface's name in our files, and in MNE-Python's.
_SURFACES = {"innerskull": "inner_skull", "outerskull": "outer_skull", "scalp": "outer_skin"}
_EVIDENCE = {
    "from_pdw": "1 where the PDw showed the inner skull; elsewhere it is less certain",
    "validated": "1 on the vault; 0 at the skull base and the face",
    "skull_enforced": "1 where the skull was widened to the minimum gap",
    "scalp_enforced": "1 where the scalp was widened to the minimum gap",
}
# The only tissue warnings that matter here are those about the brain's place and outline.
_HARMLESS = {
    "coarse_voxels",
    "low_contrast",
    "folded_warp",
    "implausible_tissue_ratio",
    "large_ventricles",
    "many_lesions",
}
# Peak memory: a fixed part, and a part for each voxel of the input.
_BASE_MB, _MB_PER_VOXEL = 1000, 3e-5


def companions(scan: Scan, options: Options) -> dict[str, Path]:
    pdw = find_pdw(scan)
    return {"PDw": pdw.path} if pdw else {}


def run(job: Job) -> Outcome:
    tissue = job.prerequisites["tissue"]
    if any(finding["code"] == "skull_stripped" for finding in tissue.findings):
        raise NotApplicableError("The scan is skull-stripped. A head model needs the whole head.")
    job.progress("reading", 0.0)
    template_to_world = np.array(tissue.details["template_to_world"])
    t1w, frame = job.reader.image_and_frame("desc-preproc_T1w")
    labels = job.reader.image("dseg").data
    pdw, pdw_name, notes = _read_pdw(job)
    head = model_head(
        t1w.data,
        labels,
        t1w.grid.voxel_to_world,
        template_to_world=template_to_world,
        pdw=pdw,
        settings=job.settings,
        progress=lambda step, share: job.progress(step, 0.1 + 0.6 * share),
    )
    findings = (*notes, *head.findings, *job.inherited_warnings("tissue", _HARMLESS))

    job.progress("writing", 0.7)
    meshes = {
        name: Mesh(vertices, head.faces)
        for name, vertices in zip(
            _SURFACES, (head.inner_skull, head.outer_skull, head.scalp), strict=True
        )
    }
    _write(job.writer, head, meshes, frame)
    folder, wm = mne_subject.subject_folder(job.scan), t1w.data[labels == 2]
    renamed = {_SURFACES[name]: mesh for name, mesh in meshes.items()}
    for name, content in mne_subject.subject_files(t1w, float(np.median(wm)), renamed).items():
        job.writer.foreign(folder / name, content)
    metrics = {key: round(value, 3) for key, value in head.summary.items()}
    details = {
        "pdw": pdw_name,
        "pdw_used": head.aligned_pdw is not None,
        "mne_subject": folder.name,
    }
    job.write_metrics("head", metrics | details, findings)

    job.progress("drawing", 0.85)
    figures = job.store_figures(
        draw_head_figures(head, t1w, Volume(labels, t1w.grid), template_to_world)
    )
    more = {"checks": head.checks, "settings": asdict(job.settings)}
    return Outcome(findings=findings, metrics=metrics, figures=figures, details=details | more)


def _read_pdw(job: Job) -> tuple[tuple[Array, Array] | None, str | None, list[Finding]]:
    """The image with its affine, its path in the dataset, and what the reader noticed."""
    if "PDw" not in job.companions:
        return None, None, []
    scan = job.scan.sibling(job.companions["PDw"])
    try:
        loaded = read_volume(scan, brightest_echo=scan.suffix == "PDT2")
    except UserError as error:
        return None, str(scan.relative), [Finding("pdw_unreadable", f"{error} It was not used.")]
    notes = [replace(one, message=f"In the PDw: {one.message}") for one in loaded.findings]
    return (loaded.volume.data, loaded.volume.grid.voxel_to_world), str(scan.relative), notes


def _write(
    writer: DerivativeWriter, head: HeadResult, meshes: dict[str, Mesh], frame: Frame
) -> None:
    writer.labels("seg-head_dseg", head.labels, frame, _COMPARTMENTS, Description="Compartments")
    for name, mesh in meshes.items():
        writer.file(
            f"desc-{name}_bem",
            ".surf.gii",
            gifti.surface_xml(mesh, "head", name),
            Description="Closed and facing outwards, in scanner RAS millimetres",
        )
    maps = {"skullthickness": (head.skull_thickness_mm, "The skull's thickness in millimetres")}
    maps |= {key.replace("_", ""): (getattr(head, key), text) for key, text in _EVIDENCE.items()}
    for name, (values, text) in maps.items():
        writer.file(
            f"desc-{name}_bem",
            ".shape.gii",
            gifti.shape_xml(values, "head", name),
            Description=text,
        )
    if head.aligned_pdw is not None and head.t1w_to_pdw is not None:
        writer.image(
            "space-T1w_desc-preproc_PDw",
            head.aligned_pdw,
            frame,
            Description="Bias-corrected and registered; 0 where it does not reach",
            SkullStripped=False,
        )
        writer.file(
            "from-PDw_to-T1w_mode-image_xfm",
            ".txt",
            itk.affine_text(head.t1w_to_pdw),
            Description="ITK transform that resamples images from PDw to T1w",
        )


STEPS = Steps(
    settings=HeadSettings,
    run=run,
    peak_mb=lambda job: _BASE_MB + _MB_PER_VOXEL * job.voxel_count(),
    companions=companions,
)
