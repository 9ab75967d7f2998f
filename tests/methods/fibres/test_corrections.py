"""Planted eddy currents and dark slices, and the atlas's regions."""

from dataclasses import replace

import numpy as np
import pytest

from bidsapp.atlas import aseg
from bidsapp.methods.fibres import FibreSettings, TissueMaps, find_regions, model_fibres
from bidsapp.phantoms.echo_planar import distorted
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import Sampler


def corrected(tracts, data, **arguments):
    taken = []
    fibres = model_fibres(
        data,
        tracts.dwi.grid.voxel_to_world,
        tracts.bvals,
        tracts.directions,
        settings=FibreSettings(model="tensor"),
        take_series=lambda series: taken.append(series.copy()),
        **arguments,
    )
    return fibres, taken[0]


def misfit(data, tracts, mask):
    return np.abs(data - tracts.dwi.data)[mask].mean()


def test_eddy_currents_are_undone_and_not_taken_for_motion(tracts, still):
    grid, data = tracts.dwi.grid, tracts.dwi.data.astype(np.float32)
    x, y, z = (grid.coordinate_mm(n) - grid.centre_mm[n] for n in range(3))
    order = np.r_[0, 1 + np.random.default_rng(0).permutation(16)]
    tracts = replace(
        tracts, dwi=Volume(data[..., order], grid), directions=tracts.directions[order]
    )
    data, true_mm = tracts.dwi.data.copy(), []
    for n, (gx, gy, gz) in enumerate(tracts.directions):
        eddy_mm = 0.04 * gx * x + 0.03 * gy * y + gz * (0.02 * z + 1.5)
        data[..., n] = distorted(data[..., n], grid, 1, eddy_mm)
        true_mm.append(np.sqrt(np.square(eddy_mm[still.mask]).mean()))
    fibres, series = corrected(tracts, data, phase_encoding="j")
    assert fibres.eddy_mm == pytest.approx(true_mm, abs=0.5)
    assert fibres.checks["mean_motion_mm"] < 0.4
    assert misfit(series, tracts, still.mask) < 0.7 * misfit(data, tracts, still.mask)
    assert not fibres.replaced_slices


def test_dark_slices_are_replaced_and_nothing_else_changes(tracts, still):
    data, dark = tracts.dwi.data.astype(np.float32), {(3, 22): 0.2, (3, 30): 0.7, (11, 30): 0.5}
    for (n, k), share in dark.items():
        data[:, :, k, n] *= share
    fibres, series = corrected(tracts, data)
    assert fibres.replaced_slices == tuple(dark)
    assert [(x.code, x.is_warning) for x in fibres.findings][-1] == ("slices_replaced", False)
    for n, k in dark:
        brain = still.mask[:, :, k]
        assert np.median(series[brain, k, n] / tracts.dwi.data[brain, k, n]) == pytest.approx(
            1, abs=0.05
        )
        series[:, :, k, n] = data[:, :, k, n]
    assert (series == data).all()


def test_the_atlas_finds_the_regions_and_does_not_fit_a_head_on_its_crown(head, still):
    maps = TissueMaps.of(still)
    regions, findings = find_regions(maps)
    truth = Sampler(maps.grid).labels(Volume(head.labels, head.t1w.grid))
    for number in (*aseg.THALAMUS, *aseg.CEREBRAL_WM, aseg.BRAINSTEM):
        ours, theirs = regions.labels == number, truth == number
        assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) > 0.7
    assert not findings
    upside_down = TissueMaps(maps.grid, *(x[:, ::-1, ::-1] for x in (maps.mask, maps.fa, maps.md)))
    regions, (finding,) = find_regions(upside_down)
    assert (regions, finding.code, finding.is_warning) == (None, "regions_unplaced", True)
