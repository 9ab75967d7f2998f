"""No repair may touch clean tissue whose mean signal varies with the direction."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.fibre_measures import fit
from benchmarks.fibre_tissues import resolved_at_40_degrees, simulate_tissue
from bidsapp.methods.fibres import FibreSettings
from bidsapp.volume.grid import Volume

TENSOR = FibreSettings(model="tensor")
# Of a block that is no brain.
EXPECTED = {"implausible_mask", "implausible_diffusivity", "motion_uncorrected", "no_crossings"}
SCHEMES = {
    "six": [0] + [1000] * 6,
    "twelve": [0] + [1000] * 12,
    "high": [0] + [3000] * 64,
    "shells": ([0] + [1000, 2000, 3000] * 5) * 4,
    "no shell": [0, *np.linspace(400, 2500, 32)],
}


def codes(fibres):
    return {finding.code for finding in fibres.findings} - EXPECTED - {"gradients_unchecked"}


def test_bundles_that_share_a_direction_keep_their_gain_and_their_crossings():
    fibres = fit(simulate_tissue("crossings", SCHEMES["high"]))
    assert (codes(fibres), set(fibres.gain)) == (set(), {1})
    assert resolved_at_40_degrees(fibres) >= 0.9


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("tissue", "order"),
    [("cord", "spiral"), ("muscle", "by x"), ("slab", "by azimuth"), ("layers", "shuffled")],
)
def test_clean_tissue_is_left_alone(tissue, order, scheme):
    fibres = fit(simulate_tissue(tissue, SCHEMES[scheme], order), TENSOR)
    assert (codes(fibres), fibres.left_out, set(fibres.gain)) == (set(), (), {1})


def test_a_direction_in_which_a_cord_looks_like_its_trace_is_kept():
    assert fit(simulate_tissue("cord", SCHEMES["shells"], snr=80, seed=4), TENSOR).left_out == ()


def test_lengths_that_follow_a_cords_signal_are_not_taken_for_b_values():
    series = simulate_tissue("cord", [0] + [1000] * 30)
    lengths = np.sqrt(0.5 + series.directions[:, 2:] ** 2)
    fibres = fit(replace(series, directions=series.directions * lengths), TENSOR)
    assert (codes(fibres), fibres.shells) == ({"bvec_not_unit"}, {0: 1, 1000: 30})


@pytest.mark.parametrize("tissue", ["cord", "muscle"])
def test_faults_are_still_found_in_such_tissue(tissue):
    series = simulate_tissue(tissue, ([0] + [1000] * 20) * 2)
    gain = np.repeat([1, 1.2], 21)
    data = series.dwi.data * gain
    data[..., 8] /= 2
    data[:, :, 6, 30] /= 2
    fibres = fit(replace(series, dwi=Volume(data, series.dwi.grid)), TENSOR)
    assert codes(fibres) == {"gain_steps", "uneven_signal", "slices_replaced"}
    assert fibres.left_out == (8,)
    assert np.delete(fibres.gain, 8) == pytest.approx(np.delete(gain, 8), rel=0.005)
