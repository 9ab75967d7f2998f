"""Write the derivatives of one scan, each with its sidecar."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from pathlib import PurePosixPath
from typing import Any, Self

from bidsapp import __version__
from bidsapp.atlas import SPACE, TEMPLATE_URI
from bidsapp.checks.voids import Voids
from bidsapp.compute.arrays import Array
from bidsapp.dataset.pictures import picture_path
from bidsapp.dataset.products import Foreign, Image, Product, Table
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import json_text, tsv_text
from bidsapp.dataset.void_values import voided_file
from bidsapp.dataset.writing.atomic import Content
from bidsapp.dataset.writing.ledger import Ledger, write_constant
from bidsapp.dataset.writing.nifti_writer import nifti_bytes
from bidsapp.dataset.writing.output_folder import NAME


class DerivativeWriter:
    """The writer of one scan's results.

    It writes only the declared `products`. Every sidecar names the `sources` as they then are.

    `written` lists the files so far, relative to the output folder, and `spare` those of them that
    minimal outputs do without. Sidecars also name the `contrasts` that an anatomical result rests
    on. The files take their places when the `ledger` is committed.
    """

    def __init__(
        self,
        ledger: Ledger,
        scan: Scan,
        products: Iterable[Product],
        parameters: Mapping[str, Any],
        sources: list[str],
    ) -> None:
        self.ledger, self.output_dir = ledger, ledger.output_dir
        self._scan, self._namesake, self.sources = scan, scan, sources
        self._declared = {product.template for product in products}
        self._provenance = {
            "Sources": sources,
            "SoftwareName": NAME,
            "SoftwareVersion": __version__,
            "Parameters": dict(parameters),
        }
        self.written: list[str] = []
        self.spare: list[str] = []
        self.contrasts: list[str] = []
        self._measured: list[tuple[Scan, str, Product]] = []

    def of(self, scan: Scan) -> Self:
        """Give a writer for the files of one scan, in a stage of wider scope."""
        other = copy(self)
        other._scan = other._namesake = scan
        return other

    def named_like(self, namesake: Scan) -> Self:
        """Give a writer for files that belong to this scan, but take another folder or stem."""
        other = copy(self)
        other._namesake = namesake
        return other

    def image(self, product: Image, data: Array, frame: Frame, **sidecar: Any) -> None:
        """Write an image: on the scan's grid, unless its name has the template's ``space``.

        BIDS lets a sidecar apply to every file whose name only adds entities to its own. So each
        image states its reference, or a warped map would inherit the native one's.
        """
        is_warped = f"space-{SPACE}" in product.name.split("_")
        reference = TEMPLATE_URI if is_warped else self._scan.uri
        self.file(product, nifti_bytes(data, frame), **({"SpatialReference": reference} | sidecar))

    def label_names(self, product: Product, names: Mapping[int, str]) -> None:
        """Write a ``dseg``'s own table, without which it would inherit that of the tissues."""
        rows = ({"index": index, "name": label} for index, label in names.items())
        self._write(product, product.beside(".tsv"), tsv_text(("index", "name"), rows))

    def table(
        self, product: Table, rows: Iterable[Mapping[str, Any] | Sequence[Any]], **sidecar: Any
    ) -> None:
        """Write a table. Rows hold their values by column, or in the order of the columns."""
        names = list(product.columns)
        named = (x if isinstance(x, Mapping) else dict(zip(names, x, strict=True)) for x in rows)
        self._write(product, product.name, tsv_text(names, named))
        self.json(product, {**product.columns, **sidecar})

    def file(self, product: Product, content: Content, /, **sidecar: Any) -> None:
        self._write(product, product.name, content)
        if not isinstance(product, Foreign):
            self.json(product, product.sidecar | sidecar)

    def link(self, product: Foreign, written: Foreign) -> None:
        """Give a file that is `written` a second name, which takes no space."""
        self._require_declared(product)
        self.ledger.link(product.name, self.ledger.staged(written.name))
        self.written.append(product.name)

    def beside(self, product: Product, extension: str, content: Content) -> None:
        """Write a file that shares a product's name and sidecar, as a gradient table does."""
        self._write(product, product.beside(extension), content)

    def json(self, product: Product, content: Mapping[str, Any]) -> None:
        contrasts = {"Contrasts": self.contrasts} if self.contrasts else {}
        keys = {**content, **contrasts, **self._provenance}
        self._write(product, product.beside(".json"), json_text(keys))

    def figure(self, name: str, webp: bytes) -> str:
        """Store a picture, and return its path for the report."""
        return self._store(picture_path(self._scan, name), webp, is_kept=False)

    def void(self, voids: Voids) -> None:
        """Take the void values out of this scan's tables and maps, once all are written."""
        for scan, name, product in self._measured:
            if scan == self._scan and (
                content := voided_file(product, self.ledger.staged(name), voids)
            ):
                self.ledger.write(name, content)

    def _require_declared(self, product: Product) -> None:
        if product.template not in self._declared:
            raise ValueError(f"the stage does not declare {product.template}")

    def _write(self, product: Product, name: str, content: Content) -> None:
        self._require_declared(product)
        is_foreign = isinstance(product, Foreign)
        relative = PurePosixPath(name) if is_foreign else self._namesake.beside(name)
        if product.measure and name == product.name:
            self._measured.append((self._scan, str(relative), product))
        is_kept = product.kept == "file and sidecar" or (product.kept, name) == (
            "file",
            product.name,
        )
        if isinstance(product, Foreign) and product.is_constant:
            write_constant(self.output_dir / relative, content)
            self.written.append(name)
        else:
            self._store(relative, content, is_kept or is_foreign)

    def _store(self, relative: PurePosixPath, content: Content, is_kept: bool) -> str:
        self.ledger.write(str(relative), content)
        self.written.append(str(relative))
        self.spare.extend([] if is_kept else [str(relative)])
        return str(relative)
