"""Regional tables for the atlases of ``--atlas``, from what the participant level has stored."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bidsapp.atlas import PARCELLATIONS, SPACE
from bidsapp.atlas.fsaverage import SIDES
from bidsapp.atlas.parcellations import Parcellation, load_parcellation
from bidsapp.atlas.template import load_template
from bidsapp.checks.measures import VOLUME_ATLAS
from bidsapp.dataset.annex import is_tracked
from bidsapp.dataset.names import NIFTI
from bidsapp.dataset.products import Product, column
from bidsapp.dataset.reading.earlier import DerivativeReader
from bidsapp.dataset.reading.mri.user_atlas import (
    Atlas,
    VolumeAtlas,
    atlas_name,
    is_same_atlas,
    names_table,
    read_atlas,
)
from bidsapp.dataset.void_values import for_atlas, void_columns
from bidsapp.errors import ExitCode, UserError
from bidsapp.group.columns import describe
from bidsapp.group.study import Entry, Study
from bidsapp.group.tables import Parts, Row, packed, write_table
from bidsapp.stages import change, cortex, tissue
from bidsapp.stages.cortex.parcels import MeasuredHemisphere, parcel_rows
from bidsapp.surface.depths import volumes_between
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import Sampler

_Kind = TypeVar("_Kind", bound=Atlas)

_PARCEL_COLUMNS = cortex.PARCEL_TABLE.columns
_CHANGE_COLUMNS = {key: _PARCEL_COLUMNS[key] for key in ("index", "hemi", "name", *change.TESTED)}
_VOLUME_COLUMNS = {
    "index": column("The region's number in the atlas"),
    "name": column("Its name"),
    "volume_ml": column("The region's volume in the scan, through the warp", "mL"),
    "gm_ml": column("The grey matter in it", "mL"),
    "wm_ml": column("The white matter in it", "mL"),
}
_VOLUME_TESTED = ("volume_ml", "gm_ml")
_VOLUME_MAPS = (tissue.JACOBIAN, tissue.MODULATED("GM"), tissue.MODULATED("WM"))
# Of the labelled volume. An atlas in a scan's own space, or with a wrong header, has less there.
_LEAST_IN_BRAIN = 0.7


def load_atlases(given: Sequence[str]) -> dict[str, Atlas]:
    """Load the atlases, by the names of their tables. A volume comes on the template's grid."""
    ours = {name.casefold(): name for name in PARCELLATIONS}
    atlases: dict[str, Atlas] = {}
    paths: dict[str, Path] = {}
    # A platform shows a container only the files that are named, and a pattern brings them too.
    tables = {names_table(Path(word)) for word in given if word.endswith(NIFTI)}
    for word in (word for word in given if Path(word) not in tables):
        if name := ours.get(word.casefold()):
            atlases[name] = {hemi: load_parcellation(name, hemi) for hemi in SIDES}
            continue
        if not is_tracked(path := Path(word)):
            message = f"--atlas {word} is no file, and none of {', '.join(PARCELLATIONS)}."
            raise UserError(message, ExitCode.USAGE)
        name, atlas = atlas_name(path), read_atlas(path)
        is_same = is_same_atlas(paths.setdefault(name.casefold(), path), path)
        if not name or name.casefold() in (*ours, "dk", "aseg") or not is_same:
            message = f"The atlas {path} would share the name {name!r} with another. Rename it."
            raise UserError(message, ExitCode.USAGE)
        atlases[name] = _on_template(atlas, path) if isinstance(atlas, VolumeAtlas) else atlas
    return atlases


def collect_atlases(study: Study, atlases: Mapping[str, Atlas]) -> dict[str, Parts]:
    """Write a long table for each atlas. A scan's maps are read once for all of them."""
    of_volumes = {name: atlas for name, atlas in atlases.items() if isinstance(atlas, VolumeAtlas)}
    of_surfaces = {
        name: atlas for name, atlas in atlases.items() if not isinstance(atlas, VolumeAtlas)
    }
    followed = of_surfaces if study.finished("change") else {}
    return {
        **_collect(study, "tissue", of_volumes, _measure_volumes, _VOLUME_COLUMNS, _VOLUME_TESTED),
        **_collect(study, "cortex", of_surfaces, _measure_surfaces, _PARCEL_COLUMNS, cortex.TESTED),
        **_collect(study, "change", followed, _measure_change, _CHANGE_COLUMNS, change.TESTED),
    }


def _collect(
    study: Study,
    stage: str,
    atlases: Mapping[str, _Kind],
    measure: Callable[[Entry, DerivativeReader, Mapping[str, _Kind]], dict[str, list[Row]]],
    columns: Mapping[str, Any],
    tested: Sequence[str],
) -> dict[str, Parts]:
    by_atlas, parts = {}, {name: Parts(stage, tested, {}) for name in atlases}
    for entry in study.finished(stage) if atlases else ():
        try:
            for name, rows in measure(entry, study.reader(entry), atlases).items():
                raw = {key: [row.get(key) for row in rows] for key in columns}
                kept = _voided(entry, stage, atlases[name], raw)
                packed_columns = {key: packed(values) for key, values in kept.items()}
                parts[name].of_scan[entry] = packed_columns
        except UserError as error:
            study.warn(f"{error} Until then, that scan is left out of the atlases' tables.")
    dictionary = describe(["participant_id", "source", *columns], columns)
    for name, gathered in parts.items():
        if gathered.of_scan:
            table = f"{'change_' * (stage == 'change')}atlas-{name}"
            write_table(study, table, dictionary, gathered.rows(), f"atlas-{name}")
            by_atlas[table] = gathered
        else:
            study.warn(f"The atlas {name} needs results of the {stage} stage, and has none.")
    return by_atlas


def _voided(
    entry: Entry, stage: str, atlas: Atlas, columns: Mapping[str, list[Any]]
) -> dict[str, list[Any]]:
    if isinstance(atlas, VolumeAtlas):
        return void_columns(entry.voids[stage], VOLUME_ATLAS, columns)
    table = change.CORTEX_TABLE if stage == "change" else cortex.PARCEL_TABLE
    return void_columns(for_atlas(entry.voids[stage], atlas), table.measure, columns)


def _on_template(atlas: VolumeAtlas, path: Path) -> VolumeAtlas:
    template, atlas_labels = load_template(), atlas.labels
    labels = Sampler(template.full_grid).labels(atlas_labels)
    in_brain_ml = (labels[template.box][template.mask] > 0).sum() * template.grid.voxel_ml
    share = in_brain_ml / ((atlas_labels.data > 0).sum() * atlas_labels.grid.voxel_ml)
    if share < _LEAST_IN_BRAIN:
        raise UserError(
            f"Only {share:.0%} of the atlas {path} lies in the template's brain. "
            f"Warp it to {SPACE}.",
            ExitCode.BAD_DATA,
        )
    return VolumeAtlas(Volume(labels, template.full_grid), atlas.names)


def _measure_volumes(
    _: Entry, reader: DerivativeReader, atlases: Mapping[str, VolumeAtlas]
) -> dict[str, list[Row]]:
    maps, tables = reader.images(*_VOLUME_MAPS), {}
    for name, atlas in atlases.items():
        inside, size = atlas.labels.data > 0, len(atlas.names) + 1
        labels = atlas.labels.data[inside]
        voxel_ml = np.where(np.bincount(labels, minlength=size), atlas.labels.grid.voxel_ml, np.nan)
        sums_ml = [
            (np.bincount(labels, fraction.data[inside], size) * voxel_ml)[1:] for fraction in maps
        ]
        rows = zip(atlas.names, atlas.names.values(), *sums_ml, strict=True)
        tables[name] = [dict(zip(_VOLUME_COLUMNS, row, strict=True)) for row in rows]
    return tables


def _measure_surfaces(
    entry: Entry, reader: DerivativeReader, atlases: Mapping[str, Mapping[str, Parcellation]]
) -> dict[str, list[Row]]:
    """Measure each atlas's regions, or take the table that the participant level made."""
    outputs = set(entry.records["cortex"].outputs)

    def has(product: Product) -> bool:
        return str(entry.scan.beside(product.name)) in outputs

    def measured(hemi: str) -> MeasuredHemisphere:
        white, faces = reader.gifti(cortex.SURFACE(hemi, "white"))
        others = cortex.ALIGNED_SPHERE(hemi), cortex.SURFACE(hemi, "pial"), cortex.REGIONS(hemi)
        sphere, pial, labels = (reader.gifti(product)[0] for product in others)
        maps = {key: cortex.MAP(hemi, suffix) for key, (suffix, _, _) in cortex.MEASURES.items()}
        # Outputs of an earlier version lack the later maps.
        measures = {
            key: reader.gifti(product)[0].astype(float)
            if has(product)
            else np.full(len(white), np.nan)
            for key, product in maps.items()
        }
        return MeasuredHemisphere(hemi, sphere.astype(float), faces, white, pial, labels, measures)

    tables = {}
    for name in (
        name for name in atlases if name in PARCELLATIONS and has(cortex.PARCEL_TABLE(name))
    ):
        stored = reader.table(cortex.PARCEL_TABLE(name))
        rows = zip(*stored.values(), strict=True)
        tables[name] = [dict(zip(stored, row, strict=True)) for row in rows]
    if others := [name for name in atlases if name not in tables]:
        sides = {hemi: measured(hemi) for hemi in SIDES if has(cortex.REGIONS(hemi))}
        tables |= {name: list(parcel_rows(atlases[name], sides)) for name in others}
    return tables


def _measure_change(
    entry: Entry, reader: DerivativeReader, atlases: Mapping[str, Mapping[str, Parcellation]]
) -> dict[str, list[Row]]:
    """Measure on the participant's own mesh, so a region has the same vertices in every session."""
    shared, outputs = reader.of(entry.scan.whole()), entry.records["change"].outputs

    def measured(hemi: str) -> MeasuredHemisphere:
        sphere, faces = shared.gifti(change.ALIGNED_SPHERE(hemi))
        white, middle, pial = (
            Mesh(reader.gifti(change.SURFACE(hemi, kind))[0], faces)
            for kind in change.SURFACE.variants
        )
        measures = {key: np.full(len(sphere), np.nan) for key in cortex.MEASURES}
        # The stored surfaces lie in the scan, and so have the scanner's scale.
        scale = entry.records["change"].metrics["scanner_volume_factor"]
        measures["thickness_mm"] = reader.gifti(change.THICKNESS(hemi))[0].astype(float)
        measures["area_mm2"] = middle.vertex_areas() / scale ** (2 / 3)
        measures["volume_mm3"] = volumes_between(white, pial) / scale
        (labels,) = shared.gifti(change.PARCELS(hemi))
        places = sphere.astype(float), faces, white.vertices, pial.vertices
        return MeasuredHemisphere(hemi, *places, labels, measures)

    hemis = (x for x in SIDES if str(entry.scan.beside(change.THICKNESS(x).name)) in outputs)
    sides = {hemi: measured(hemi) for hemi in hemis}
    return {name: list(parcel_rows(atlas, sides)) for name, atlas in atlases.items()}
