"""What the tissue stage takes and writes only on request."""

import numpy as np

from bidsapp.atlas import TEMPLATE_URI
from bidsapp.checks.tissue import GIVEN, GIVEN_NOT_USED
from bidsapp.dataset.finding.derived import overlooked
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.reading.segmentations import read_repairs
from bidsapp.dataset.writing import itk
from bidsapp.dataset.writing.nifti_writer import ALIGNED_CODE
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding
from bidsapp.methods.tissue import TissueResult, TissueSettings
from bidsapp.methods.tissue._classification.repairs import Repairs, kappas
from bidsapp.methods.tissue._spaces.linear_spaces import move_linearly
from bidsapp.stages import tissue as own
from bidsapp.stages.job import Job
from bidsapp.volume.grid import Grid

# In the label map, as in CAT
_WMH_LABEL = 4


def check_given(job: Job[TissueSettings]) -> None:
    for role in (own.REPAIRS, own.REFERENCE):
        if (folder := job.surroundings(role).source) and not any(folder.glob("sub-*/")):
            message = f"{folder} has no folder sub-<label>. Lay its files out as in the dataset."
            raise UserError(message, ExitCode.USAGE)
    for file in job.files(own.REPAIRS):
        if file.bids_dir.resolve() == job.writer.output_dir.resolve():
            message = (
                f"The run would overwrite {file.path}. Copy the files that you corrected into a "
                "folder of their own, and give that."
            )
            raise UserError(message, ExitCode.USAGE)


def read_given(job: Job[TissueSettings]) -> tuple[Repairs, list[Finding]]:
    if names := ", ".join(overlooked(job.scan, job.surroundings(own.REPAIRS))[:3]):
        expected = job.scan.beside(own.MASK.name)
        return Repairs(), [GIVEN_NOT_USED.found(names=names, expected=expected)]
    if not (files := job.files(own.REPAIRS)):
        return Repairs(), []
    repairs, findings = read_repairs(files)
    names = ", ".join(file.relative.name for file in files if file.path.suffix != ".tsv")
    return repairs, [GIVEN.found(dataset=files[0].bids_dir.name, names=names), *findings]


def name_given(repairs: Repairs) -> list[str]:
    given = {own.GIVEN_MASK: repairs.mask, own.GIVEN_SEGMENTATION: repairs.tissues}
    return [name for name, repair in given.items() if repair]


def agreement(job: Job[TissueSettings], tissue: TissueResult) -> dict[str, float]:
    """A reference without the CSF around the brain has a low kappa for CSF alone."""
    if not (theirs := read_repairs(job.files(own.REFERENCE))[0].tissues):
        return {}
    grid = Grid(tissue.gm.shape, tissue.voxel_to_world)
    found = kappas((tissue.gm, tissue.wm, tissue.csf), theirs.on(grid))
    named = {f"kappa_{name}": value for name, value in found.items()}
    named["kappa"] = (found["gm"] + found["wm"]) / 2
    return {key: round(value, 4) for key, value in named.items()}


def causes(job: Job[TissueSettings]) -> list[str]:
    return [*_linear_spaces(job), *overlooked(job.scan, job.surroundings(own.REPAIRS))]


def _linear_spaces(job: Job[TissueSettings]) -> list[str]:
    return [name for name in own.LINEAR_SPACES if name in job.options.output_spaces]


def write_extras(job: Job[TissueSettings], tissue: TissueResult, frame: Frame) -> None:
    writer, contrast = job.writer, tissue.contrasts[0]
    if tissue.normalised is not None:
        label = tissue.csf + 2 * tissue.gm + 3 * tissue.wm
        if job.settings.hyperintensities == "separate":
            label += (_WMH_LABEL - 3) * tissue.wmh
        writer.image(own.LABEL_MAP, label, frame)
        writer.image(own.NORMALISED, tissue.normalised, frame, SkullStripped=True)
    for space in _linear_spaces(job):
        maps = move_linearly(tissue, is_rigid=space == "rigid")
        place = Frame(maps.grid.voxel_to_world, ALIGNED_CODE, (1.0, 1.0, 1.0))
        keys = {"SpatialReference": TEMPLATE_URI, "VolumeFactor": round(maps.volume_factor, 6)}
        writer.image(own.LINEAR(space, contrast), maps.brain, place, **keys)
        for name, fraction in maps.fractions.items():
            writer.image(own.LINEAR_FRACTION(space, name), np.clip(fraction, 0, 1), place, **keys)
        writer.file(own.TO_LINEAR(contrast, space), itk.affine_text(maps.space_to_world))
