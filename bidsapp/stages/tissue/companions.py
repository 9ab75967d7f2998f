"""Read a T1w's FLAIR and T2w, and write what comes of them."""

from dataclasses import asdict, dataclass, field
from typing import Any

from bidsapp.checks.companions import BY_COMPANION
from bidsapp.checks.mri_files import WRAP_AROUND, is_ruinous
from bidsapp.compute.arrays import Array
from bidsapp.dataset.names import FALLBACK_CONTRASTS
from bidsapp.dataset.reading.mri.anatomical import read_companion
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.writing import itk
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.errors import UserError
from bidsapp.methods import Finding
from bidsapp.methods.tissue import TissueResult, TissueSettings
from bidsapp.stages import tissue as stage
from bidsapp.stages.job import Job


@dataclass(eq=False)
class Companions:
    """What was read, by the contrast's name. `images` are arguments of `segment_tissue`."""

    images: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    paths: dict[str, str] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)


def read_companions(job: Job[TissueSettings]) -> Companions:
    """Read a T1w's FLAIR and T2w. One that cannot be read becomes a finding."""
    companions = Companions()
    for role in stage.COMPANIONS:
        if not (scan := job.companion(role)) or job.scan.suffix in FALLBACK_CONTRASTS:
            continue
        companions.paths[role.name] = str(scan.relative)
        beside = job.around.magnitudes(scan.folder, [scan.suffix])
        if others := ", ".join(other.relative.name for other in beside if other != scan):
            choice = BY_COMPANION[role.name].choice
            companions.findings.append(choice.finding(taken=scan.relative.name, others=others))
        try:
            loaded = read_companion(scan)
        except UserError as error:
            companions.findings.append(BY_COMPANION[role.name].unreadable.finding(error=error))
            continue
        companions.images[role.name] = (loaded.volume.data, loaded.volume.grid.voxel_to_world)
        # Under the reader's own codes, these would pass for faults of the T1w.
        companions.findings += [
            BY_COMPANION[role.name].file.finding(
                parts=[role.name] * is_ruinous(finding),
                is_warning=finding.is_warning,
                fault=finding.message,
            )
            for finding in loaded.findings
            if finding.is_warning or finding.code == WRAP_AROUND.code
        ]
    return companions


def name_contrasts(job: Job[TissueSettings], tissue: TissueResult) -> None:
    """Name the companions that were used in the sidecars that are written from now on.

    An image that was not used is no source.
    """
    for role in stage.COMPANIONS:
        if role.name in tissue.contrasts[1:]:
            job.writer.contrasts.append(role.name)
        elif scan := job.companion(role):
            job.writer.sources.remove(scan.uri)


def lesion_metrics(tissue: TissueResult) -> dict[str, float]:
    if not tissue.lesion_zones_ml:
        return {}
    zones = {f"wmh_{zone}_ml": round(ml, 3) for zone, ml in tissue.lesion_zones_ml.items()}
    return {"wmh_count": len(tissue.lesions), **zones}


def lesion_rows(tissue: TissueResult) -> list[dict[str, Any]]:
    def place(prefix: str, point_mm: tuple[float, ...] | Array) -> dict[str, float]:
        return {f"{prefix}{x}_mm": round(mm, 1) for x, mm in zip("xyz", point_mm, strict=True)}

    return [
        {"index": number, **{key: asdict(lesion)[key] for key in ("volume_ml", "zone", "side")}}
        | place("", lesion.centre_mm)
        | place("mni_", lesion.template_mm)
        for number, lesion in enumerate(tissue.lesions, 1)
    ]


def write_companions(writer: DerivativeWriter, tissue: TissueResult, frame: Frame) -> None:
    for name, aligned in tissue.companions.items():
        if aligned.is_used:
            writer.image(
                stage.ALIGNED(name), aligned.image, frame, SkullStripped=tissue.skull_stripped
            )
            writer.file(stage.FROM_COMPANION(name), itk.affine_text(aligned.t1w_to_own))
    if tissue.lesion_zones_ml:
        writer.table(stage.LESION_TABLE, lesion_rows(tissue))
    if tissue.t1w_over_t2w is not None:
        writer.image(stage.RATIO, tissue.t1w_over_t2w, frame)
