"""The fibres stage's time and memory on a very large series."""

import json
import resource
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.fibre_distortion import distorted_files, reversed_files
from benchmarks.running import Cost, Row, at_most, run_kopfwerk
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.writing.atomic import write_atomically
from bidsapp.dataset.writing.nifti_writer import streamed_series
from bidsapp.dataset.writing.simulated import write_simulated_dataset
from bidsapp.phantoms.artefacts import add_rician_noise
from bidsapp.phantoms.echo_planar import distorted, planted_shift_mm
from bidsapp.phantoms.fibres import simulate_tracts
from bidsapp.phantoms.head import simulate_head
from bidsapp.volume.grid import Grid, Volume, translation
from bidsapp.volume.resample import Sampler

_SHAPE, _VOXEL_MM = (145, 174, 145), 1.25


def large_series(work_dir: Path) -> list[Row]:
    """Three shells in floating point, with motion and a reversed image."""
    rows, seconds = [], []
    for count in (48, 288):
        write_large_series(work_dir / f"bids{count}", count)
        cost, cpu_seconds = _run(work_dir / f"bids{count}", work_dir / f"out{count}")
        path = work_dir / f"out{count}/sub-1/dwi/sub-1_desc-fibres_metrics.json"
        if (metrics := json.loads(path.read_text()))["warnings"] or metrics["csd_tissues"] != 3:
            raise RuntimeError(f"{path} shows that the series was not processed in full.")
        seconds.append(cpu_seconds)
        rows.append(Row(f"{count} volumes: processor seconds", f"{cpu_seconds:.0f}"))
        rows.append(at_most(f"{count} volumes: peak memory, GB", cost.peak_gb, 6))
    return [*rows, at_most("Six times the volumes: times as long", seconds[1] / seconds[0], 6)]


def write_large_series(bids_dir: Path, count: int) -> None:
    """Every sixteenth volume is unweighted."""
    is_weighted = np.arange(count) % 16 > 0
    coarse = simulate_tracts(
        simulate_head(), count=int(is_weighted.sum()), b=(1000, 2000, 3000), snr=1e6
    )
    # On the spiral, neighbours in time would be neighbours in height.
    numbers, rng = np.zeros(count, int), np.random.default_rng(0)
    numbers[is_weighted] = 1 + rng.permutation(is_weighted.sum())
    scale = np.diag([*[_VOXEL_MM] * 3, 1])
    grid = Grid(
        _SHAPE, translation(coarse.dwi.grid.centre_mm - _VOXEL_MM * np.array(_SHAPE) / 2) @ scale
    )
    small, b0 = coarse.dwi.grid, coarse.dwi.data[..., 0]
    shift_mm = planted_shift_mm(b0 > b0.mean(), small, 8.0)
    data = distorted(coarse.dwi.data, small, 1, shift_mm)

    def volumes() -> Iterator[Array]:
        for n, number in enumerate(numbers):
            moved = Sampler(grid, translation(np.array([1.0, 0.5, -1.0]) * n / count))
            yield add_rician_noise(moved.linear(Volume(data[..., number], small)), 40, rng)

    table = replace(coarse, bvals=coarse.bvals[numbers], directions=coarse.directions[numbers])
    files = distorted_files(table, 1, None) | reversed_files(coarse, 1, shift_mm)
    del files[name := "sub-1/dwi/sub-1_dwi.nii.gz"]
    write_simulated_dataset(bids_dir, files)
    frame = Frame(grid.voxel_to_world, 1, (_VOXEL_MM,) * 3)
    write_atomically(bids_dir / name, streamed_series(volumes(), (*_SHAPE, count), frame))


def _run(bids_dir: Path, output_dir: Path) -> tuple[Cost, float]:
    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = used()
    return run_kopfwerk(bids_dir, output_dir, stage="fibres"), used() - before
