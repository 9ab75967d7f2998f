"""Read back what an earlier stage wrote for a scan."""

import csv
import sys
import zlib
from collections.abc import Collection, Iterable, Sequence
from copy import copy
from itertools import islice
from pathlib import Path
from typing import Any, Self
from xml.parsers.expat import ExpatError

import nibabel as nib
from nibabel.filebasedimages import ImageFileError

from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import parallel_map
from bidsapp.dataset.annex import require_fetched
from bidsapp.dataset.products import Gifti, Image, Product, Table
from bidsapp.dataset.reading.mri.nifti import Frame, read_volume
from bidsapp.dataset.reading.transforms import move_points
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.volume.grid import Volume


class NotKeptError(UserError):
    """The file was deleted on purpose."""

    def __init__(self, scan: Scan) -> None:
        super().__init__(
            f"{scan.stem} was processed with --outputs minimal, which does not keep the maps and "
            "surfaces that are needed here. Run the participant level again without it.",
            ExitCode.UNREADABLE_INPUT,
        )


class DerivativeReader:
    """The reader of one scan's earlier results.

    It reads only the `products` that were declared, and adds their BIDS URIs to `sources`. Files
    among the `spare` ones may have been deleted.
    """

    def __init__(
        self,
        output_dir: Path,
        scan: Scan,
        products: Iterable[Product],
        sources: list[str],
        spare: Collection[str] = (),
    ) -> None:
        self._output_dir, self._scan, self._sources = output_dir, scan, sources
        self._declared = {product.template for product in products}
        self._spare = spare

    def of(self, scan: Scan) -> Self:
        """Give a reader for the files of one scan, in a stage of wider scope."""
        other = copy(self)
        other._scan = scan
        return other

    def image(self, product: Image) -> Volume:
        return self.image_and_frame(product)[0]

    def images(self, *products: Image) -> list[Volume]:
        return [volume for volume, _ in parallel_map(_read_image, [*map(self._source, products)])]

    def image_and_frame(self, product: Image) -> tuple[Volume, Frame]:
        return _read_image(self._source(product))

    def gifti(self, product: Gifti) -> list[Array]:
        file = self._source(product)
        try:
            return [array.data for array in nib.GiftiImage.from_filename(file.path).darrays]
        except (OSError, ValueError, ExpatError, zlib.error, ImageFileError) as error:
            raise _damaged(file) from error

    def moved(self, transform: Product, points_mm: Array) -> Array:
        """Move RAS points (N, 3) by a stored transform, as `move_points` does."""
        file = self._source(transform)
        try:
            return move_points(file.path, points_mm)
        except (OSError, ValueError, KeyError) as error:
            raise _damaged(file) from error

    def table(
        self, product: Table, columns: Sequence[str] = (), most_rows: int | None = None
    ) -> dict[str, list[Any]]:
        """Read the named columns or all, as numbers where they are such, and None for ``n/a``."""
        file = self._source(product)
        try:
            with file.path.open(encoding="utf-8", newline="") as lines:
                reader = csv.reader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
                header, rows = next(reader), list(islice(reader, most_rows))
            texts = dict(zip(header, zip(*rows, strict=True), strict=True))
            return {key: _typed(texts[key]) for key in columns or header}
        except (OSError, ValueError, KeyError, StopIteration, csv.Error) as error:
            raise _damaged(file) from error

    def _source(self, product: Product) -> Scan:
        if product.template not in self._declared:
            raise ValueError(f"no stage that this one needs declares {product.template}")
        file = Scan(self._output_dir, self._scan.beside(product.name))
        require_fetched([file.path])
        if str(file.relative) in self._spare and not file.path.is_file():
            raise NotKeptError(self._scan)
        self._sources.append(f"bids::{file.relative}")
        return file


def _read_image(file: Scan) -> tuple[Volume, Frame]:
    try:
        loaded = read_volume(file)
    except UserError as error:
        raise _damaged(file) from error
    return loaded.volume, loaded.frame


def _typed(texts: Sequence[str]) -> list[Any]:
    try:
        return [None if text == "n/a" else float(text) for text in texts]
    except ValueError:
        return [sys.intern(text) for text in texts]


def _damaged(file: Scan) -> UserError:
    message = f"{file.path} is damaged. Delete it, and the participant level makes it again."
    return UserError(message, ExitCode.UNREADABLE_INPUT)
