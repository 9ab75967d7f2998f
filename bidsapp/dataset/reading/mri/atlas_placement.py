"""Place a user's surface atlas on its mesh and its sides by its content, or refuse it."""

import logging
import re
from collections import Counter
from pathlib import Path

import numpy as np

from bidsapp.atlas import mesh_fit
from bidsapp.atlas.fsaverage import SIDES
from bidsapp.atlas.fslr import FINE_FSLR_VERTICES, load_fslr
from bidsapp.atlas.parcellations import MESHES, Parcellation
from bidsapp.compute.arrays import Array, Mask
from bidsapp.errors import ExitCode, UserError

_log = logging.getLogger(__name__)

# These have as many vertices as a standard mesh, and can lie too near it for the labels to tell.
_OTHER_MESH = re.compile(r"(?i)onavg|civet|fsaverage_?sym")
_FSLR = re.compile(r"(?i)fs_?lr|\.dlabel\.nii$")
# As in L_V1_ROI, 7Networks_LH_Vis_1 and ctx-lh-insula
_REGIONS_SIDE = re.compile(r"(?i)(?<![a-z0-9])([lr])h?(?![a-z0-9])")
# A few regions can be named for the other side of the body, as L_hand is.
_LEAST_NAMED_FOR_A_SIDE = 10


def on_standard_mesh(path: Path, hemi: str, labels: Array, wall: Mask) -> Array:
    """Return labels that fit the mesh of their number. Those on fsLR 164k come on fsLR 32k."""
    if other := _OTHER_MESH.search(path.name):
        raise atlas_refusal(
            path, f"is on the mesh {other[0]}, by its name. Resample it to fsaverage."
        )
    if len(labels) == FINE_FSLR_VERTICES and _is_fine_fslr(path, hemi, labels):
        message = "%s: the %s hemisphere is on fsLR 164k, and is read at fsLR 32k."
        _log.info(message, path.name, SIDES[hemi])
        labels, wall = (values[load_fslr(hemi).in_fine_mesh] for values in (labels, wall))
    mesh, side = MESHES[len(labels)], SIDES[hemi]
    advice = "Resample it to fsaverage or fsLR 32k."
    if not mesh_fit.is_in_order(labels, hemi):
        problem = f"has as many vertices as {mesh} in another order: its regions fall apart there."
        raise atlas_refusal(path, f"{problem} {advice}")
    if mesh_fit.has_other_sides_wall(labels, hemi):
        problem = f"is given for the {side} hemisphere, and has the other one's medial wall."
        raise atlas_refusal(path, f"{problem} Check which file is which.")
    if mesh_fit.is_wall_misplaced(wall, hemi):
        problem = f"does not fit {mesh}: it labels the {side} medial wall, and has one elsewhere."
        raise atlas_refusal(path, f"{problem} {advice}")
    return labels


def _is_fine_fslr(path: Path, hemi: str, labels: Array) -> bool:
    """Tell fsLR 164k from fsaverage. The file's name decides only if the labels fit both."""
    coarse = labels[load_fslr(hemi).in_fine_mesh]
    if not mesh_fit.is_in_order(coarse, hemi):
        return False
    has_shape = not np.isnan(mesh_fit.compactness(coarse, hemi))
    return bool(_FSLR.search(path.name)) or (has_shape and not mesh_fit.is_in_order(labels, hemi))


def with_sides_checked(path: Path, sides: dict[str, Parcellation]) -> dict[str, Parcellation]:
    """Refuse exchanged hemispheres that their walls do not betray, as on the symmetric fsLR."""
    if all(_named_side(side) == mesh_fit.OTHER_SIDE[hemi] for hemi, side in sides.items()):
        raise exchanged_sides(path, "each side's regions are named for the other")
    if mesh_fit.is_more_symmetric_exchanged({hemi: x.labels for hemi, x in sides.items()}):
        raise exchanged_sides(path, "its regions mirror each other far better the other way round")
    return sides


def exchanged_sides(path: Path, evidence: str) -> UserError:
    """The error for an atlas whose hemispheres are exchanged."""
    return atlas_refusal(path, f"has its hemispheres exchanged: {evidence}. Check which is which.")


def _named_side(side: Parcellation) -> str | None:
    """Return the hemisphere that nearly all regions are named for, if there is one."""
    matches = filter(None, map(_REGIONS_SIDE.search, side.names.values()))
    least = max(_LEAST_NAMED_FOR_A_SIDE, 0.9 * len(side.names))
    counts = Counter(match[1].upper() for match in matches)
    return next((hemi for hemi, count in counts.items() if count >= least), None)


def atlas_refusal(path: Path, problem: str) -> UserError:
    """The error for an atlas that cannot be used. `problem` continues a sentence about it."""
    return UserError(f"The atlas {path} {problem}", ExitCode.BAD_DATA)
