"""What both stages write into the subject folder. It rests on the tissue stage's results alone, so
they write the same bytes, and either may run first or alone."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from bidsapp import __version__
from bidsapp.checks.subject_folder import FOREIGN_SUBJECT_FOLDER
from bidsapp.dataset.products import Foreign, spellings
from bidsapp.dataset.reading.mri.freesurfer import CONFORMED_AXES
from bidsapp.dataset.records import read_record
from bidsapp.dataset.writing import freesurfer, mne_subject
from bidsapp.dataset.writing.atomic import Content
from bidsapp.methods import Finding
from bidsapp.methods.handover.conformed import conform_t1w, conformed_grid, world_to_mni305
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.arrays import Array
from bidsapp.volume.grid import Grid, Volume, transform_points
from bidsapp.workflow.job import Job
from bidsapp.workflow.stages import subject_folder as own
from bidsapp.workflow.stages import tissue

_PARTS = {"cortex": own.OF_CORTEX, "head": own.OF_HEAD}
_README = """Made by Kopfwerk {version} from {source}

The files have FreeSurfer's names and formats, but FreeSurfer did not make them. Do not pool their
values with FreeSurfer's, and do not run recon-all here. Before you use them, read the warnings in
sub-{participant}.html. surf/lh.seghead and mri/T1.mgz show the face unless the scan was defaced.
"""


class SubjectPlace:
    """Where the folder of a scan on the grid `source` is. `centre_mm` is its surfaces' origin."""

    def __init__(self, job: Job[Any], source: Grid) -> None:
        self.job = job
        self.name = mne_subject.subject_name(job.scan, job.around.everything)
        self.path = job.writer.output_dir / own.SUBJECTS_DIR / self.name
        template_to_world = np.array(job.detail(tissue.TEMPLATE_TO_WORLD))
        self.grid = conformed_grid(source, template_to_world, CONFORMED_AXES)
        self.centre_mm = transform_points(self.grid.voxel_to_world, np.array(self.grid.shape) / 2)
        self.world_to_mni305 = world_to_mni305(template_to_world)

    def refusal(self) -> list[Finding]:
        """Why nothing may be written here, if so."""
        if not mne_subject.is_freesurfers(self.path):
            return []
        return [FOREIGN_SUBJECT_FOLDER.found(folder=f"{own.SUBJECTS_DIR}/{self.name}")]

    def write(self, product: Foreign, chosen: Iterable[str], content: Content) -> None:
        self.job.writer.file(product(self.name, *chosen), content)


class SubjectFolder(SubjectPlace):
    """`t1w` and its `tissues` are the tissue stage's."""

    def __init__(self, job: Job[Any], t1w: Volume, tissues: Array) -> None:
        super().__init__(job, t1w.grid)
        self._t1w, self._tissues = t1w, tissues

    @cached_property
    def t1w(self) -> Array:
        return conform_t1w(self._t1w, self._tissues, self.grid)

    def begin(self) -> None:
        """Write the common files, unless the other stage has or the outputs are minimal.

        An earlier run's files go first, but for those of the other stage that still hold: they
        could lie on another grid, or be of a hemisphere that now fails.
        """
        job, finished = self.job, set[str]()
        for stage, products in _PARTS.items():
            record = read_record(job.writer.output_dir, job.scan, stage)
            other = None if stage == job.stage.name else record
            # A folder without the README has its grid from an earlier rule.
            readme = own.COMMON(self.name, "README.txt").name
            if other and other.status == "done" and readme in other.outputs:
                finished.update(other.outputs)
            elif not (other and other.status == "running"):
                self._remove(products)
        if job.is_minimal:
            self._remove([] if finished else [own.COMMON])
            return
        contents: dict[str, Callable[[], Content]] = {
            "README.txt": lambda: _README.format(
                version=__version__, source=job.scan.relative, participant=job.scan.participant
            ),
            "mri/T1.mgz": lambda: freesurfer.mgz_bytes(self.t1w, self.grid),
            "mri/transforms/talairach.xfm": lambda: freesurfer.talairach_text(self.world_to_mni305),
        }
        for name, content in contents.items():
            relative = own.COMMON(self.name, name).name
            if relative in finished and (self.path / name).is_file():
                job.writer.written.append(relative)
            else:
                self.write(own.COMMON, [name], content())

    def surface_bytes(self, mesh: Mesh) -> bytes:
        """Of a mesh in scanner RAS."""
        centred = Mesh(mesh.vertices - self.centre_mm, mesh.faces)
        return freesurfer.surface_bytes(centred, self.centre_mm)

    def _remove(self, products: Iterable[Foreign]) -> None:
        for product in products:
            for _, (_, *chosen) in spellings(product.template):
                path = self.job.writer.output_dir / product(self.name, *chosen).name
                path.unlink(missing_ok=True)
