"""The head stage's part of the subject folder."""

from collections.abc import Mapping

from bidsapp.anatomy.skin import estimate_fiducials, outline_head
from bidsapp.dataset.writing.freesurfer import fiducials_bytes, scalp_bytes
from bidsapp.stages import subject_folder as own
from bidsapp.stages.subject_folder.common import SubjectFolder
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume


def write_head(folder: SubjectFolder, layers: Mapping[str, Mesh], head: Volume) -> None:
    """`layers` are in scanner RAS, by MNE-Python's names. `head` is a mask."""
    folder.begin()
    keeps_fiducials = folder.keeps_fiducials()
    if folder.job.is_minimal:
        return
    for name, mesh in layers.items():
        folder.write(own.BEM, [name], folder.surface_bytes(mesh))
        if name == "outer_skin":
            folder.write(own.SCALP, [folder.name], scalp_bytes(folder.centred(mesh)))
    skin = outline_head(head)
    folder.write(own.SKIN, [], folder.surface_bytes(skin))
    if not keeps_fiducials:
        points_mm = estimate_fiducials(skin, folder.world_to_mni305) - folder.centre_mm
        folder.write(own.FIDUCIALS, [folder.name], fiducials_bytes(points_mm))
