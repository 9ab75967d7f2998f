"""Test thickness at each vertex and grey matter at each voxel, and make the files of those maps."""

import tempfile
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
from scipy import stats

from bidsapp.atlas import SPACE
from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.atlas.template import coarse_gm
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.resources import return_freed_memory
from bidsapp.dataset.products import Gifti
from bidsapp.dataset.reading.earlier import DerivativeReader
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.text import json_text
from bidsapp.dataset.writing import gifti
from bidsapp.dataset.writing.nifti_writer import MNI_CODE, nifti_bytes
from bidsapp.errors import UserError
from bidsapp.group.columns import describe
from bidsapp.group.figures import draw_vertex_test, draw_voxel_test
from bidsapp.group.measures import Family
from bidsapp.group.statistics import Result, Tester
from bidsapp.group.study import Entry, Study
from bidsapp.stages.change import SMOOTHED_THICKNESS
from bidsapp.stages.cortex import SMOOTHED_MAP
from bidsapp.stages.tissue import SMALL_MODULATED
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Volume
from bidsapp.volume.rescale import average_into

_T_MAPS = ("effect", "t", "partial_r", "p_fdr", "p_fwe")
_F_MAPS = ("f", "partial_eta2", "p_fdr", "p_fwe")
_LEAST_GM = 0.2
# The voxels grow from 2 mm so that all maps together stay within this many values, which
# bounds the time and the temporary file.
_MOST_VALUES, _GM_ML = 4e7, 1300


def add_vertex_maps(study: Study, tester: Tester) -> None:
    _add_thickness(study, tester, "cortex", lambda hemi: SMOOTHED_MAP(hemi, "thickness"))
    _add_thickness(study, tester, "change", SMOOTHED_THICKNESS)


def _add_thickness(
    study: Study, tester: Tester, stage: str, product: Callable[[str], Gifti]
) -> None:
    if not study.compared(stage):
        return
    prefix, desc = ("", "") if stage == "cortex" else (f"{stage} ", f"_desc-{stage}")
    cortex = np.concatenate([load_average(hemi).labels > 0 for hemi in SIDES])

    def read(entry: Entry, reader: DerivativeReader) -> Array:
        metrics, sides = entry.records[stage].metrics, np.full((2, len(cortex) // 2), np.nan)
        for row, hemi, word in zip(sides, SIDES, ("left", "right"), strict=True):
            # A hemisphere that failed has no map.
            if metrics.get(f"{word}_thickness_mm", metrics["thickness_mm"]):
                row[:] = reader.gifti(product(hemi))[0]
        return np.asarray(sides.ravel()[cortex])

    name = f"{prefix}thickness at vertices"
    if not (result := _test(study, tester, name, stage, int(cortex.sum()), read)):
        return
    about = {
        "Measure": "Cortical thickness in mm",
        "SpatialReference": "fsaverage5",
        "SmoothingFWHM": _surface_smoothing_mm(result),
    }
    maps = {key: np.split(values, 2) for key, values in _maps(result, cortex).items()}
    for key in _stored(result):
        for hemi, of_hemi in zip(SIDES, maps[key], strict=True):
            name = f"group_hemi-{hemi}_space-fsaverage5_stat-{key.replace('_', '')}{desc}_thickness"
            tester.result.files[f"{name}.shape.gii"] = gifti.shape_xml(of_hemi, hemi, key)
            tester.result.files[f"{name}.json"] = _sidecar(tester, result, key, about)
    label = "t" if "t" in maps else "z"
    tester.result.figures[f"{prefix}vertices"] = draw_vertex_test(
        maps["shown"], maps["p_fdr"], label
    )


def add_voxel_maps(study: Study, tester: Tester, smoothing_fwhm_mm: float) -> None:
    if not (entries := study.compared("tissue")):
        return
    voxel_mm = max(2.0, float(np.ceil(np.cbrt(len(entries) * _GM_ML * 1000 / _MOST_VALUES))))
    return_freed_memory()
    template = coarse_gm(voxel_mm)
    grid, inside = template.grid, template.data > _LEAST_GM
    sigma_mm = smoothing_fwhm_mm / np.sqrt(8 * np.log(2))

    def read(_: Entry, reader: DerivativeReader) -> Array:
        gm = average_into(reader.image(SMALL_MODULATED), grid)
        if (is_known := np.isfinite(gm)).all():
            return np.asarray(gaussian(gm, sigma_mm, grid.spacing_mm)[inside])
        # A gap must not spread as far as the kernel reaches.
        weights = is_known.astype(np.float32)
        smooth = weighted_gaussian(np.where(is_known, gm, 0), weights, sigma_mm, grid.spacing_mm)
        return np.asarray(np.where(is_known, smooth, np.nan)[inside])

    name = "grey matter at voxels"
    if not (result := _test(study, tester, name, "tissue", int(inside.sum()), read)):
        return
    about = {
        "Measure": f"Modulated grey matter, where the template has more than {_LEAST_GM}",
        "SpatialReference": SPACE,
        "SmoothingFWHM": smoothing_fwhm_mm,
        "Resolution": f"{voxel_mm:g} mm",
    }
    maps = _maps(result, inside)
    frame = Frame(grid.voxel_to_world, MNI_CODE, tuple(grid.spacing_mm))
    for key in _stored(result):
        name = f"group_space-{SPACE}_label-GM_stat-{key.replace('_', '')}_statmap"
        tester.result.files[f"{name}.nii.gz"] = nifti_bytes(maps[key], frame)
        tester.result.files[f"{name}.json"] = _sidecar(tester, result, key, about)
    # The picture is the peak of memory, so all that it does not need goes first.
    shown, p_fdr = Volume(maps["shown"], grid), maps["p_fdr"]
    del result, maps
    return_freed_memory()
    tester.result.figures["voxels"] = draw_voxel_test(shown, p_fdr)
    return_freed_memory()


def _test(
    study: Study,
    tester: Tester,
    name: str,
    stage: str,
    size: int,
    read: Callable[[Entry, DerivativeReader], Array],
) -> Result | None:
    """Test the maps. Return None if no place was tested: zeros would pass for no effect."""
    entries = study.compared(stage)
    # The system's temporary folder is often memory itself.
    with tempfile.TemporaryFile(dir=study.output_dir) as file:
        maps = StackedMaps(file, size)
        for entry in entries:
            try:
                maps.append(read(entry, study.reader(entry)))
            except UserError as error:
                study.warn(str(error))
                maps.append(np.nan)
        result = tester.test(Family(name, stage, entries, maps))
    return_freed_memory()
    return result if result and result.summary["tests"] else None


def _surface_smoothing_mm(result: Result) -> list[float] | float | None:
    entries = (entry for entry in result.entries if "cortex" in entry.records)
    widths = {entry.settings("cortex").get("smoothing_fwhm_mm") for entry in entries}
    known = sorted(width for width in widths if width is not None)
    return known if len(known) > 1 else next(iter(known), None)


def _stored(result: Result) -> tuple[str, ...]:
    return _T_MAPS if result.summary["test_kind"] == "t" else _F_MAPS


def _maps(result: Result, inside: Mask) -> dict[str, Array]:
    """Spread the test's columns into whole maps.

    Where nothing was tested, p is 1 and the rest 0. The picture shows an F by the z of its p.
    """
    columns = result.fit.columns
    is_signed = result.summary["test_kind"] == "t"
    shown = columns["t"] if is_signed else stats.norm.isf(np.maximum(columns["p"], 1e-300) / 2)
    maps = {}
    for key, values in ({key: columns[key] for key in _stored(result)} | {"shown": shown}).items():
        fill = float(key.startswith("p_"))
        maps[key] = np.full(inside.shape, fill, np.float32)
        maps[key][inside] = np.nan_to_num(values, nan=fill)
    return maps


def _sidecar(tester: Tester, result: Result, key: str, about: Mapping[str, Any]) -> str:
    meaning = describe([key], {})[key]["Description"]
    if key == "p_fwe" and result.summary["fwe"] is None:
        meaning = "Not computed, since permutations is 0: every value is 1"
    content = {
        "Description": f"{key}: {meaning}. Where nothing was tested, p is 1 and the rest 0.",
        **about,
        **tester.result.about,
        **result.about,
    }
    return json_text(content)


class StackedMaps:
    """A matrix (scans, `size`) that is written row by row, and read some columns at a time.

    A memory map would not do: the pages that it has touched count as the process's memory.
    """

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self.shape = file, (0, size)

    def append(self, row: Array | float) -> None:
        rows, size = self.shape
        self._file.write(np.full(size, row, np.float32).tobytes())
        self.shape = rows + 1, size

    def __getitem__(self, key: tuple[slice, slice], /) -> Array:
        rows, columns = (range(size)[part] for size, part in zip(self.shape, key, strict=True))
        block = np.empty((len(rows), len(columns)), np.float32)
        for row, target in zip(rows, block, strict=True):
            self._file.seek(block.itemsize * (row * self.shape[1] + columns.start))
            target[:] = np.frombuffer(self._file.read(target.nbytes), np.float32)
        return block
