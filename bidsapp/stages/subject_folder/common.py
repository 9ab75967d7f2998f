"""What both stages write into the subject folder. It rests on the tissue stage's results alone, so
they write the same bytes, and either may run first or alone."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from bidsapp.anatomy.conformed import conform_t1w, conformed_grid, world_to_mni305
from bidsapp.checks.subject_folder import FOREIGN_SUBJECT_FOLDER
from bidsapp.compute.arrays import Array
from bidsapp.dataset.products import Foreign, spellings
from bidsapp.dataset.reading.mri.freesurfer import CONFORMED_AXES
from bidsapp.dataset.records import read_records
from bidsapp.dataset.writing import freesurfer, mne_subject
from bidsapp.dataset.writing.atomic import Content
from bidsapp.methods import Finding
from bidsapp.stages import tissue
from bidsapp.stages.job import Job
from bidsapp.stages.subject_folder import COMMON, FIDUCIALS, OF_CORTEX, OF_HEAD, SUBJECTS_DIR
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Grid, Volume, transform_points

_README = """Made by Kopfwerk from {source}

The files have FreeSurfer's names and formats, but FreeSurfer did not make them. Do not pool their
values with FreeSurfer's, and do not run recon-all here. Before you use them, read the warnings in
sub-{participant}.html. surf/lh.seghead and mri/T1.mgz show the face unless the scan was defaced.
mri/brain.mgz, nu.mgz and orig_nu.mgz are other names of brainmask.mgz, and show only the brain.
"""


class SubjectPlace:
    """The folder's place for a scan on the grid `source`. `centre_mm` is its surfaces' origin."""

    def __init__(self, job: Job[Any], source: Grid) -> None:
        self.job = job
        self.name = mne_subject.subject_name(job.scan, job.around.everything)
        self.path = job.writer.output_dir / SUBJECTS_DIR / self.name
        template_to_world = np.array(job.detail(tissue.TEMPLATE_TO_WORLD))
        self.grid = conformed_grid(source, template_to_world, CONFORMED_AXES)
        self.centre_mm = transform_points(self.grid.voxel_to_world, np.array(self.grid.shape) / 2)
        self.world_to_mni305 = world_to_mni305(template_to_world)

    def refusal(self) -> list[Finding]:
        """Say why nothing may be written or deleted here, if so."""
        output_dir = self.job.writer.output_dir
        records = read_records(output_dir, self.job.scan.participant)
        recorded = {output_dir / name for record in records for name in record.checksums}
        names = self._names((COMMON, *OF_CORTEX, *OF_HEAD))
        place = f"{SUBJECTS_DIR}/{self.name}"
        inside = (name.removeprefix(f"{place}/") for name in names)
        if not mne_subject.is_foreign(self.path, inside, recorded):
            return []
        self.job.ledger.leave(place)
        return [FOREIGN_SUBJECT_FOLDER.finding(folder=place)]

    def keeps_fiducials(self) -> bool:
        """Tell whether the user has saved some, which then stay where they are."""
        name = FIDUCIALS(self.name, self.name).name
        if is_users := mne_subject.has_users_fiducials(self.job.writer.output_dir / name):
            self.job.ledger.leave(name)
        return is_users

    def _names(self, products: Iterable[Foreign]) -> list[str]:
        return [
            name.replace("<mne_subject>", self.name)
            for product in products
            for name, _ in spellings(product.template)
        ]

    def write(self, product: Foreign, chosen: Iterable[str], content: Content) -> None:
        self.job.writer.file(product(self.name, *chosen), content)


class SubjectFolder(SubjectPlace):
    """A subject folder to write into. `t1w` and its `tissues` are the tissue stage's."""

    def __init__(self, job: Job[Any], t1w: Volume, tissues: Array) -> None:
        super().__init__(job, t1w.grid)
        self._t1w, self._tissues = t1w, tissues

    @cached_property
    def t1w(self) -> Array:
        return conform_t1w(self._t1w, self._tissues, self.grid)

    def begin(self) -> None:
        """Write the common files, unless the outputs are minimal.

        Those of a stage that no longer holds go, since they could lie on another grid.
        """
        job = self.job
        job.ledger.retire(self._names((COMMON, *OF_CORTEX, *OF_HEAD)))
        if job.is_minimal:
            return
        readme = _README.format(source=job.scan.relative, participant=job.scan.participant)
        self.write(COMMON, ["README.txt"], readme)
        self.write(COMMON, ["mri/T1.mgz"], freesurfer.mgz_bytes(self.t1w, self.grid))
        talairach = freesurfer.talairach_text(self.world_to_mni305)
        self.write(COMMON, ["mri/transforms/talairach.xfm"], talairach)

    def surface_bytes(self, mesh: Mesh) -> bytes:
        """Encode a mesh in scanner RAS as a FreeSurfer surface."""
        return freesurfer.surface_bytes(self.centred(mesh), self.centre_mm)

    def centred(self, mesh: Mesh) -> Mesh:
        """Move a mesh from scanner RAS into the surfaces' coordinates."""
        return Mesh(mesh.vertices - self.centre_mm, mesh.faces)
