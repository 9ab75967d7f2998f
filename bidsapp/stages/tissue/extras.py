"""What the tissue stage takes and writes only on request."""

import numpy as np

from bidsapp.atlas import TEMPLATE_URI
from bidsapp.checks.tissue import GIVEN, GIVEN_NOT_USED
from bidsapp.dataset.finding.derived import overlooked
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.reading.segmentations import Repairs, read_repairs
from bidsapp.dataset.writing import itk
from bidsapp.dataset.writing.nifti_writer import ALIGNED_CODE
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding
from bidsapp.methods.tissue import (
    TissueResult,
    TissueSettings,
    compare_with_reference,
    move_linearly,
)
from bidsapp.stages import tissue as stage
from bidsapp.stages.job import Job

# In the label map, as in CAT
_WMH_LABEL = 4


def check_given(job: Job[TissueSettings]) -> None:
    for role in (stage.REPAIRS, stage.REFERENCE):
        if (folder := job.surroundings(role).source) and not any(folder.glob("sub-*/")):
            message = f"{folder} has no folder sub-<label>. Lay its files out as in the dataset."
            raise UserError(message, ExitCode.USAGE)
    for file in job.files(stage.REPAIRS):
        if file.bids_dir.resolve() == job.writer.output_dir.resolve():
            message = (
                f"The run would overwrite {file.path}. Copy the files that you corrected into a "
                "folder of their own, and give that."
            )
            raise UserError(message, ExitCode.USAGE)


def read_given(job: Job[TissueSettings]) -> tuple[Repairs, list[Finding]]:
    if names := ", ".join(overlooked(job.scan, job.surroundings(stage.REPAIRS))[:3]):
        expected = job.scan.beside(stage.MASK.name)
        return Repairs(), [GIVEN_NOT_USED.finding(names=names, expected=expected)]
    if not (files := job.files(stage.REPAIRS)):
        return Repairs(), []
    repairs, findings = read_repairs(files)
    names = ", ".join(file.relative.name for file in files if file.path.suffix != ".tsv")
    return repairs, [GIVEN.finding(dataset=files[0].bids_dir.name, names=names), *findings]


def name_given(repairs: Repairs) -> list[str]:
    given = {stage.GIVEN_MASK: repairs.mask, stage.GIVEN_SEGMENTATION: repairs.tissues}
    return [name for name, repair in given.items() if repair]


def agreement(job: Job[TissueSettings], tissue: TissueResult) -> dict[str, float]:
    """Measure the kappas against the scan's reference segmentation, if it has one."""
    if not (reference := read_repairs(job.files(stage.REFERENCE))[0].tissues):
        return {}
    return {
        key: round(kappa, 4) for key, kappa in compare_with_reference(tissue, reference).items()
    }


def causes(job: Job[TissueSettings]) -> list[str]:
    return [*_linear_spaces(job), *overlooked(job.scan, job.surroundings(stage.REPAIRS))]


def _linear_spaces(job: Job[TissueSettings]) -> list[str]:
    return [name for name in stage.LINEAR_SPACES if name in job.options.output_spaces]


def write_extras(job: Job[TissueSettings], tissue: TissueResult, frame: Frame) -> None:
    writer, contrast = job.writer, tissue.contrasts[0]
    if tissue.normalised is not None:
        label = tissue.csf + 2 * tissue.gm + 3 * tissue.wm
        if job.settings.hyperintensities == "separate":
            label += (_WMH_LABEL - 3) * tissue.wmh
        writer.image(stage.LABEL_MAP, label, frame)
        writer.image(stage.NORMALISED, tissue.normalised, frame, SkullStripped=True)
    for space in _linear_spaces(job):
        maps = move_linearly(tissue, is_rigid=space == "rigid")
        place = Frame(maps.grid.voxel_to_world, ALIGNED_CODE, (1.0, 1.0, 1.0))
        keys = {"SpatialReference": TEMPLATE_URI, "VolumeFactor": round(maps.volume_factor, 6)}
        writer.image(stage.LINEAR(space, contrast), maps.brain, place, **keys)
        for name, fraction in maps.fractions.items():
            writer.image(stage.LINEAR_FRACTION(space, name), np.clip(fraction, 0, 1), place, **keys)
        writer.file(stage.TO_LINEAR(contrast, space), itk.affine_text(maps.space_to_world))
