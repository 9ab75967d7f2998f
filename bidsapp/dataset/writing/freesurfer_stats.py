"""aseg.stats and ?h.aparc.stats.

Scripts read their columns by position and find their lines with grep. So no line is empty, and no
comment holds the name of a structure or of a total.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from bidsapp import __version__
from bidsapp.atlas import aseg

_ASEG_COLUMNS = (
    "Index SegId NVoxels Volume_mm3 StructName normMean normStdDev normMin normMax normRange"
)
_APARC_COLUMNS = (
    "StructName NumVert SurfArea GrayVol ThickAvg ThickStd MeanCurv GausCurv FoldInd CurvInd"
)
# Older scripts and MNE-Python seek the longer name, and the shorter one is part of it.
_NAMES = aseg.NAMES | {number: f"{aseg.NAMES[number]}-Proper" for number in aseg.THALAMUS}
_UNLISTED = (*aseg.CORTEX, *aseg.CEREBRAL_WM)
_FLUID = (*aseg.VENTRICLES, *aseg.CHOROID_PLEXUS)


class AsegVolumes(NamedTuple):
    """The `structures`' volumes by their aseg numbers, and the intracranial one, in mm³."""

    structures: Mapping[int, float]
    intracranial: float

    def of(self, numbers: Iterable[int]) -> float:
        return sum(self.structures.get(number, 0.0) for number in numbers)


class Patch(NamedTuple):
    """A part of the cortex, in the order of the table's columns."""

    vertices: int
    white_area_mm2: float
    volume_mm3: float
    thickness_mm: float
    thickness_sd_mm: float


def aseg_text(
    subject: str, volumes: AsegVolumes, voxels: Sequence[int], cortex_mm3: Mapping[str, float]
) -> str:
    """Compose aseg.stats.

    `voxels` are counted by aseg number. `cortex_mm3` may lack a hemisphere.
    """
    left, right = (cortex_mm3.get(hemi, math.nan) for hemi in "LR")
    nuclei, wm = volumes.of(aseg.NUCLEI), volumes.of((*aseg.CEREBRAL_WM, aseg.WM_HYPOINTENSITY))
    gm = left + right + nuclei + volumes.of(aseg.CEREBELLAR_CORTEX)
    totals = {
        "lhCortex": ("Left hemisphere cortical gray matter volume", left),
        "rhCortex": ("Right hemisphere cortical gray matter volume", right),
        "Cortex": ("Total cortical gray matter volume", left + right),
        "CerebralWhiteMatter": ("Total cerebral white matter volume", wm),
        "SubCortGray": ("Subcortical gray matter volume", nuclei),
        "TotalGray": ("Total gray matter volume", gm),
    }
    lines = [
        "Label 24 holds all fluid around the brain.",
        *(f"Measure {key}, {key}Vol, {text}, {x:.1f}, mm^3" for key, (text, x) in totals.items()),
        *_brain_totals(volumes),
    ]
    listed = enumerate((number for number in _NAMES if number not in _UNLISTED), 1)
    rows = [
        f"{index:3d} {n:3d} {voxels[n]:8d} {volumes.of([n]):10.1f}  {_NAMES[n]:<30}{' nan' * 5}"
        for index, n in listed
    ]
    return _table("Title Segmentation Statistics", subject, "volume", lines, _ASEG_COLUMNS, rows)


def aparc_text(
    subject: str, side: str, volumes: AsegVolumes, whole: Patch, regions: Mapping[str, Patch]
) -> str:
    """Compose the aparc.stats of the `side` "lh" or "rh"."""
    area_mm2 = whole.white_area_mm2
    lines = [
        f"hemi {side}",
        f"Measure Cortex, NumVert, Number of Vertices, {whole.vertices}, unitless",
        f"Measure Cortex, WhiteSurfArea, White Surface Total Area, {area_mm2:.1f}, mm^2",
        f"Measure Cortex, MeanThickness, Mean Thickness, {whole.thickness_mm:.5f}, mm",
        *_brain_totals(volumes),
    ]
    row = "{:<30} {:6d} {:6.0f} {:6.0f} {:6.3f} {:6.3f}" + " nan" * 4
    rows = [row.format(name, *patch) for name, patch in regions.items()]
    title = "Table of FreeSurfer cortical parcellation anatomical statistics"
    return _table(title, subject, "surface", lines, _APARC_COLUMNS, rows)


def _brain_totals(volumes: AsegVolumes) -> list[str]:
    brain = volumes.of(set(_NAMES) - {aseg.CSF, aseg.BRAINSTEM})
    totals = {
        "BrainSeg, BrainSegVol, Brain Segmentation Volume": brain,
        "BrainSegNotVent, BrainSegVolNotVent, Brain Segmentation Volume Without Ventricles": (
            brain - volumes.of(_FLUID)
        ),
        "EstimatedTotalIntraCranialVol, eTIV, Estimated Total Intracranial Volume": (
            volumes.intracranial
        ),
    }
    return [f"Measure {words}, {value:.1f}, mm^3" for words, value in totals.items()]


def _table(
    title: str, subject: str, kind: str, lines: Sequence[str], columns: str, rows: Sequence[str]
) -> str:
    comments = [
        title,
        f"generating_program Kopfwerk {__version__}",
        "Not made by FreeSurfer: do not pool these values with its own. nan is not measured.",
        "The volume inside the skull is segmented, not estimated from a transform.",
        f"subjectname {subject}",
        f"anatomy_type {kind}",
        *lines,
        f"NRows {len(rows)}",
        f"NTableCols {len(columns.split())}",
        f"ColHeaders {columns}",
    ]
    return "".join(f"{line}\n" for line in (*(f"# {comment}" for comment in comments), *rows))
