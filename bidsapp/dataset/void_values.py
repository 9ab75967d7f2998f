"""Take the void values out of tables and maps: as they are written, and as they are read."""

import gzip
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bidsapp.anatomy.standard_meshes import nearest_vertices
from bidsapp.atlas import PARCELLATIONS
from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.atlas.fslr import load_fslr
from bidsapp.atlas.parcellations import Parcellation, load_parcellation, standard_directions
from bidsapp.checks.voids import Reason, Voids, with_parts
from bidsapp.compute.arrays import Array, Mask
from bidsapp.dataset.products import Gifti, Image, Product, Table
from bidsapp.dataset.reading.earlier import DerivativeReader
from bidsapp.dataset.writing.cifti import dense_scalar_bytes
from bidsapp.dataset.writing.gifti import shapes_xml
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.grid import Volume

# A region of another atlas is void if more than this share of it lies in void regions of ours.
_MOST_VOID_SHARE = 0.1


def void_columns(
    voids: Voids, table: str, columns: Mapping[str, Sequence[Any]], hemi: str = ""
) -> dict[str, list[Any]]:
    """Put None for a table's void values. `hemi` is that of a table without such a column."""
    kept = {key: list(values) for key, values in columns.items()}
    void = voids.columns(table, columns)
    for n, values in enumerate(zip(*columns.values(), strict=True) if void else ()):
        row = voids.row(table, {"hemi": hemi, **dict(zip(columns, values, strict=True))})
        for key in void:
            kept[key][n] = row[key]
    return kept


def for_atlas(voids: Voids, atlas: Mapping[str, Parcellation]) -> Voids:
    """Translate the regions that the findings name into the `atlas`'s regions."""

    def translated(reason: Reason) -> Iterable[str]:
        for hemi, side in atlas.items():
            if hemi in reason.parts:
                yield hemi
            elif (named := _in_regions(hemi, reason.parts)).any():
                inside = named[
                    _nearest_on_average(standard_directions(len(side.labels), hemi), hemi)
                ]
                shares = {name: inside[side.labels == n] for n, name in side.names.items()}
                yield from (
                    f"{hemi} {name}"
                    for name, is_void in shares.items()
                    if is_void.sum() > _MOST_VOID_SHARE * is_void.size
                )

    named = (reason for reason in voids.reasons if reason.measures.is_named)
    return with_parts(voids, {reason: list(translated(reason)) for reason in named})


def voided_file(product: Product, path: Path, voids: Voids) -> str | bytes | None:
    """The content of the product's file without its void values, or None if it has none."""
    name = product.measure_name
    if isinstance(product, Table):
        return _voided_table(product, path, voids) if voids.columns(name, product.columns) else None
    if not voids.of(name):
        return None
    if isinstance(product, Image):
        return _emptied_nifti(path) if voids.has(name) else None
    if isinstance(product, Gifti):
        arrays = nib.GiftiImage.from_bytes(path.read_bytes()).darrays
        maps = {x.meta["Name"]: _voided_vertices(product, x.data, voids) for x in arrays}
        return shapes_xml(maps, _hemi_of(product) or "head")
    values = np.asarray(nib.Nifti2Image.from_bytes(path.read_bytes()).dataobj).ravel().copy()
    sides = dict(zip(SIDES, np.split(values, [load_fslr("L").cortex.sum()]), strict=True))
    for hemi, side in sides.items():
        fslr = load_fslr(hemi)
        nearest = _nearest_on_average(fslr.sphere.vertices[fslr.cortex], hemi)
        side[_void_on_average(voids, name, hemi)[nearest]] = np.nan
    return dense_scalar_bytes(sides, product.chosen[0])


class VoidingReader(DerivativeReader):
    """A reader that also voids the files of earlier releases, which hold the raw values.

    `voids` are by the products' templates.
    """

    def __init__(self, *arguments: Any, voids: Mapping[str, Voids]) -> None:
        super().__init__(*arguments)
        self._voids = voids

    def image(self, product: Image) -> Volume:
        volume = super().image(product)
        if self._of(product).has(product.measure_name):
            return Volume(np.full(volume.data.shape, np.nan, np.float32), volume.grid)
        return volume

    def gifti(self, product: Gifti) -> list[Array]:
        return [
            _voided_vertices(product, values, self._of(product))
            for values in super().gifti(product)
        ]

    def table(
        self, product: Table, columns: Sequence[str] = (), most_rows: int | None = None
    ) -> dict[str, list[Any]]:
        return _voided_columns(
            product, super().table(product, columns, most_rows), self._of(product)
        )

    def _of(self, product: Product) -> Voids:
        return self._voids.get(product.template, Voids()) if product.measure else Voids()


def _voided_table(product: Table, path: Path, voids: Voids) -> str:
    names, *rows = (line.split("\t") for line in path.read_text(encoding="utf-8").splitlines())
    texts = {key: [row[n] for row in rows] for n, key in enumerate(names)}
    cells = zip(*_voided_columns(product, texts, voids).values(), strict=True)
    return "".join("\t".join(x or "n/a" for x in row) + "\n" for row in (names, *cells))


def _voided_columns(
    product: Table, columns: Mapping[str, Sequence[Any]], voids: Voids
) -> dict[str, list[Any]]:
    for name in (choice for choice in product.chosen if choice in PARCELLATIONS):
        voids = for_atlas(voids, {hemi: load_parcellation(name, hemi) for hemi in SIDES})
    return void_columns(voids, product.measure_name, columns, _hemi_of(product))


def _voided_vertices(product: Gifti, values: Array, voids: Voids) -> Array:
    """Put NaN for void vertices. Only a map on fsaverage5 is voided region by region."""
    name, hemi = product.measure_name, _hemi_of(product)
    if voids.has(name, product.chosen):
        return np.full(values.shape, np.nan, np.float32)
    if voids.of(name) and "space-fsaverage5" in product.template:
        return np.where(_void_on_average(voids, name, hemi), np.float32(np.nan), values)
    return values


def _emptied_nifti(path: Path) -> bytes:
    """Fill an image with NaN. Our maps are float32, so the header stays as it is."""
    content = bytearray(gzip.decompress(path.read_bytes()))
    offset = nib.Nifti1Header(bytes(content[: nib.Nifti1Header.sizeof_hdr])).get_data_offset()
    np.frombuffer(content, np.float32, offset=offset)[:] = np.nan
    return gzip.compress(content, mtime=0)


def _hemi_of(product: Product) -> str:
    return next((choice for choice in product.chosen if choice in SIDES), "")


def _void_on_average(voids: Voids, name: str, hemi: str) -> Mask:
    regions = [f"{hemi} {region}" for region in load_average(hemi).names.values()]
    return _in_regions(hemi, [region for region in regions if voids.has(name, (hemi, region))])


def _in_regions(hemi: str, parts: Sequence[str]) -> Mask:
    """Which of fsaverage5's vertices lie in these regions."""
    average = load_average(hemi)
    return np.isin(average.labels, [n for n, x in average.names.items() if f"{hemi} {x}" in parts])


def _nearest_on_average(directions: Array, hemi: str) -> Array:
    return nearest_vertices(directions, unit_rows(load_average(hemi).sphere.vertices))
