"""Test one contrast on every family of measures."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.atlas.template import SPACE, load_template
from bidsapp.dataset import gifti
from bidsapp.dataset.atomic import write_atomically
from bidsapp.dataset.nifti import Frame
from bidsapp.dataset.nifti_writer import MNI_CODE, nifti_bytes
from bidsapp.errors import UserError
from bidsapp.methods.cohort.design import ModelError, build_design, contrast_column, parse_formula
from bidsapp.methods.cohort.linear import Test, fit_contrast, one_row_each
from bidsapp.report.group_figures import draw_vertex_test, draw_voxel_test
from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, uncrop
from bidsapp.volume.rescale import rescale
from bidsapp.workflow.group.columns import describe
from bidsapp.workflow.group.settings import Settings
from bidsapp.workflow.group.study import Entry, Study
from bidsapp.workflow.group.tables import Parts, Row, write_table

_log = logging.getLogger(__name__)

# For each family: its stage, and the measures that it takes from there.
_WHOLE = {
    "volumes": ("tissue", ("gm_ml", "wm_ml", "csf_ml", "wmh_ml", "tiv_ml")),
    "cortex": ("cortex", ("thickness_mm", "area_mm2", "volume_mm3")),
    "skull": ("head", ("skull_thickness_mm", "scalp_thickness_mm")),
    "diffusion": ("fibres", ("median_fa", "median_md")),
    "axons": ("axons", ("length_um", "contour_radius_um")),
}
_REGIONAL = {
    "aseg": ("volume_ml",),
    "DK": ("thickness_mm", "area_mm2", "volume_mm3", "gyrification"),
}
_MAPS = ("effect", "t", "partial_r", "p_fdr", "p_fwe")
_LEAST_GM = 0.2
# The voxels grow from 2 mm so that all maps together stay within this many values.
_MOST_VALUES, _GM_ML = 4e7, 1300


@dataclass(eq=False)
class Statistics:
    """`families` summarise each family for the report, and `rows` are the table."""

    model: str
    contrast: str = ""
    families: list[Row] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    figures: dict[str, bytes] = field(default_factory=dict)


class Tester:
    """Raises `ModelError` at once if the model cannot be fitted to any kind of scan."""

    def __init__(self, study: Study, model: str, contrast: str | None, settings: Settings) -> None:
        self._study, self._contrast, self._settings = study, contrast, settings
        self._terms, self.result = parse_formula(model), Statistics(model)
        if not self._terms:
            raise ModelError("The model names no variable.")
        errors = []
        for stage in study.stages:
            try:
                entries = study.finished(stage)
                design, column, people = self._design(entries, np.ones(len(entries), bool))
                one_row_each(design, column, people)
            except ModelError as error:
                errors.append(error)
            else:
                self.result.contrast = design.names[column]
                return
        raise errors[0]

    def run(self, parts: Mapping[str, Parts]) -> Statistics:
        for family, entries, names, values in _tabular_families(self._study, parts):
            if test := self._test(family, entries, values):
                self.result.rows += [
                    {"family": family, "measure": name, "people": test.people}
                    | {key: float(column[n]) for key, column in test.columns.items()}
                    for n, name in enumerate(names)
                ]
        if self.result.rows:
            about = {"Description": f"Effect of {self.result.contrast} in {self.result.model}"}
            dictionary = describe(self.result.rows[0], {"effect": about})
            write_table(self._study, "statistics", dictionary, self.result.rows)
        self._test_vertices()
        self._test_voxels()
        return self.result

    def _design(self, entries: list[Entry], usable: Mask) -> tuple[Any, int, Array]:
        design = build_design(self._terms, lambda name: self._study.variable(name, entries), usable)
        people = np.array([entry.scan.participant for entry in entries])[design.is_complete]
        return design, contrast_column(design.names, self._contrast), people

    def _test(self, family: str, entries: list[Entry], values: Array) -> Test | None:
        """A measure that most scans lack is left out, and then any scan that lacks another."""
        if not entries:
            return None
        _log.info("Testing %s", family)
        values[:, np.isnan(values).mean(axis=0) > 0.2] = 0
        try:
            design, column, people = self._design(entries, np.isfinite(values.sum(axis=1)))
            test = fit_contrast(
                design, column, people, values[design.is_complete], self._settings.permutations
            )
        except ModelError as error:
            self._study.warn(f"There are no statistics for {family}. {error}")
            return None
        if left := [
            one.identity["source"]
            for one, used in zip(entries, design.is_complete, strict=True)
            if not used
        ]:
            more = f" and {len(left) - 5} more" if len(left) > 5 else ""
            self._study.warn(
                f"Statistics leave out scans that lack a value: {', '.join(left[:5])}{more}."
            )
        self.result.families.append(
            {
                "family": family,
                "people": test.people,
                "scans": len(people),
                "design": "within people" if test.is_within else "between people",
                "tests": int(np.isfinite(test.columns["p"]).sum()),
                "fdr": int((test.columns["p_fdr"] < 0.05).sum()),
                "fwe": int((test.columns["p_fwe"] < 0.05).sum())
                if self._settings.permutations
                else None,
            }
        )
        return test

    def _stack(self, entries: list[Entry], size: int, read: Any) -> Array:
        values = np.full((len(entries), size), np.nan, np.float32)
        for row, entry in zip(values, entries, strict=True):
            try:
                row[:] = read(self._study.reader(entry))
            except UserError as error:
                self._study.warn(str(error))
        return values

    def _test_vertices(self) -> None:
        entries = [one for one in self._study.finished("cortex") if one.metrics["thickness_mm"]]
        if not entries:
            return
        cortex = np.concatenate([load_average(hemi).labels > 0 for hemi in SIDES])

        def read(reader: Any) -> Array:
            name = "hemi-{}_space-fsaverage5_desc-smoothed_thickness.shape"
            return np.asarray(
                np.concatenate([reader.gifti(name.format(hemi))[0] for hemi in SIDES])[cortex]
            )

        if test := self._test(
            "thickness at vertices", entries, self._stack(entries, cortex.sum(), read)
        ):
            maps = {key: np.split(_spread(test, key, cortex), 2) for key in _MAPS}
            for key, sides in maps.items():
                for hemi, values in zip(SIDES, sides, strict=True):
                    entities = f"hemi-{hemi}_space-fsaverage5_stat-{key.replace('_', '')}"
                    name = f"group_{entities}_thickness.shape.gii"
                    write_atomically(
                        self._study.output_dir / name, gifti.shape_xml(values, hemi, key)
                    )
            self.result.figures["vertices"] = draw_vertex_test(maps["t"], maps["p_fdr"])

    def _test_voxels(self) -> None:
        if not (entries := self._study.finished("tissue")):
            return
        template = load_template()
        voxel_mm = max(2.0, float(np.ceil(np.cbrt(len(entries) * _GM_ML * 1000 / _MOST_VALUES))))
        grid = template.full_grid.with_spacing(voxel_mm)
        inside = (
            rescale(uncrop(template.gm, template.box, template.full_grid.shape), grid.shape)
            > _LEAST_GM
        )

        def read(reader: Any) -> Array:
            gm = reader.image(f"space-{SPACE}_res-2_label-GM_desc-modulated_probseg").data
            sigma_mm = self._settings.smoothing_fwhm_mm / np.sqrt(8 * np.log(2))
            return np.asarray(gaussian(rescale(gm, grid.shape), sigma_mm, grid.spacing_mm)[inside])

        if test := self._test(
            "grey matter at voxels", entries, self._stack(entries, inside.sum(), read)
        ):
            maps = {key: _spread(test, key, inside) for key in _MAPS}
            frame = Frame(grid.voxel_to_world, MNI_CODE, tuple(grid.spacing_mm))
            for key, values in maps.items():
                name = f"group_space-{SPACE}_label-GM_stat-{key.replace('_', '')}_statmap.nii.gz"
                write_atomically(self._study.output_dir / name, nifti_bytes(values, frame))
            self.result.figures["voxels"] = draw_voxel_test(Volume(maps["t"], grid), maps["p_fdr"])


def _spread(test: Test, key: str, inside: Mask) -> Array:
    """Where nothing was tested, p is 1 and the rest 0."""
    fill = float(key.startswith("p_"))
    values = np.full(inside.shape, fill, np.float32)
    values[inside] = np.nan_to_num(test.columns[key], nan=fill)
    return values


def _tabular_families(
    study: Study, parts: Mapping[str, Parts]
) -> Iterator[tuple[str, list[Entry], list[str], Array]]:
    def table(entries: list[Entry], names: Any) -> Array:
        return np.array([[one.metrics.get(name) for name in names] for one in entries], float)

    for family, (stage, measures) in _WHOLE.items():
        yield family, study.finished(stage), list(measures), table(study.finished(stage), measures)
    for atlas in (one for one in _REGIONAL if one in parts):
        of_scan = parts[atlas].of_scan
        labels = [
            [
                f"{hemi} {name}".strip()
                for hemi, name in zip(
                    one.get("hemi", [""] * len(one["name"])), one["name"], strict=True
                )
            ]
            for one in of_scan.values()
        ]
        names = list(dict.fromkeys(name for own in labels for name in own))
        for measure in _REGIONAL[atlas]:
            named = (
                dict(zip(own, one[measure], strict=True))
                for own, one in zip(labels, of_scan.values(), strict=True)
            )
            yield (
                f"{atlas} {measure}",
                list(of_scan),
                names,
                np.array([[one.get(name) for name in names] for one in named], float),
            )
    if entries := study.finished("spectrum"):
        bands = [key for key in entries[0].records["spectrum"].metrics if "_power_" in key]
        yield "spectral bands, log10", entries, bands, np.log10(table(entries, bands))
