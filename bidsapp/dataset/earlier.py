"""Read back what an earlier stage wrote for a scan."""

import zlib
from pathlib import Path
from xml.parsers.expat import ExpatError

import nibabel as nib
from nibabel.filebasedimages import ImageFileError

from bidsapp.dataset.nifti import Frame, read_volume
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.volume.arrays import Array
from bidsapp.volume.grid import Volume


class DerivativeReader:
    """Names are given as to `DerivativeWriter`. Each file's BIDS URI is added to `sources`."""

    def __init__(self, output_dir: Path, scan: Scan, sources: list[str]) -> None:
        self._output_dir, self._scan, self._sources = output_dir, scan, sources

    def image(self, name: str) -> Volume:
        return self.image_and_frame(name)[0]

    def image_and_frame(self, name: str) -> tuple[Volume, Frame]:
        file = self._source(f"{name}.nii.gz")
        try:
            loaded = read_volume(file)
            return loaded.volume, loaded.frame
        except UserError as error:
            raise _damaged(file) from error

    def gifti(self, name: str) -> list[Array]:
        """The arrays of a file such as ``hemi-L_pial.surf``."""
        file = self._source(f"{name}.gii")
        try:
            return [array.data for array in nib.GiftiImage.from_filename(file.path).darrays]
        except (OSError, ValueError, ExpatError, zlib.error, ImageFileError) as error:
            raise _damaged(file) from error

    def _source(self, name: str) -> Scan:
        file = Scan(self._output_dir, self._scan.beside(name))
        self._sources.append(f"bids::{file.relative}")
        return file


def _damaged(file: Scan) -> UserError:
    message = f"{file.path} is damaged. Delete it and run the same command, which makes it again."
    return UserError(message, ExitCode.UNREADABLE_INPUT)
