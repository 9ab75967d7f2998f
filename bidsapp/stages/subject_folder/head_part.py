"""The head stage's part of the subject folder."""

from collections.abc import Mapping

from bidsapp.anatomy.skin import estimate_fiducials, outline_head
from bidsapp.dataset.writing.freesurfer import fiducials_bytes, scalp_bytes
from bidsapp.stages.subject_folder import BEM, FIDUCIALS, SCALP, SKIN
from bidsapp.stages.subject_folder.common import SubjectFolder
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume


def write_head(folder: SubjectFolder, layers: Mapping[str, Mesh], head: Volume) -> None:
    """Write the head model's surfaces, the skin and the fiducials.

    `layers` are in scanner RAS, by MNE-Python's names. `head` is a mask.
    """
    folder.begin()
    keeps_fiducials = folder.keeps_fiducials()
    if folder.job.is_minimal:
        return
    for name, mesh in layers.items():
        folder.write(BEM, [name], folder.surface_bytes(mesh))
        if name == "outer_skin":
            folder.write(SCALP, [folder.name], scalp_bytes(folder.centred(mesh)))
    skin = outline_head(head)
    folder.write(SKIN, [], folder.surface_bytes(skin))
    if not keeps_fiducials:
        points_mm = estimate_fiducials(skin, folder.world_to_mni305) - folder.centre_mm
        folder.write(FIDUCIALS, [folder.name], fiducials_bytes(points_mm))
