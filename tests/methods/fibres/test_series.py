"""Series as scanners and converters leave them: maps among the volumes, wrong labels, and gain."""

import random
from dataclasses import dataclass, replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from hypothesis import example, given
from hypothesis import strategies as st

from bidsapp.methods import UnusableImageError
from bidsapp.methods.fibres import FibreSettings, NoTensorError, model_fibres
from bidsapp.methods.fibres._signal.gain import measure_gain
from bidsapp.methods.fibres._table.gradients import group_shells
from bidsapp.phantoms.artefacts import add_rician_noise
from bidsapp.phantoms.fibres import spread_directions
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.filters import gaussian
from tests.fuzzing import capped

SHAPE = (22, 22, 14)
INSIDE = np.pad(np.ones(np.array(SHAPE) - 6, bool), 3)
QUICK = FibreSettings(model="tensor", motion_correction=False)
# So small a block is no brain, and its fibres are random.
OF_THE_BLOCK = {"implausible_mask", "gradients_unchecked", "no_crossings"}
ONE_SHELL = [0] + [1000] * 16
TWO_RUNS = [0] + [1000] * 9 + [0] + [1000] * 9
RUN_PER_SHELL = [0] + [1000] * 12 + [0] + [2500] * 12


@dataclass(frozen=True)
class Series:
    data: np.ndarray
    bvals: np.ndarray
    directions: np.ndarray

    def with_volume(self, place, image, b=0, direction=(0, 0, 0)):
        return Series(
            np.insert(self.data, place, image, axis=3),
            np.insert(self.bvals, place, b),
            np.insert(self.directions, place, direction, axis=0),
        )

    def times(self, gain):
        return replace(self, data=self.data * gain)

    def fit(self):
        affine = np.diag([3.0, 3, 3, 1])
        return model_fibres(self.data, affine, self.bvals, self.directions, settings=QUICK)


def simulate(bvals, *, fluid_gain=1.0, seed=0):
    """Tissue with smooth random tensors, and pools of fluid."""
    rng, bvals = np.random.default_rng(0), np.array(bvals, float)
    fields = np.array([gaussian(rng.normal(size=SHAPE), 1.2) for _ in range(6)])
    wet, strength, profile, *axes = fields / fields.std()
    fluid, strength = np.clip(wet - 0.5, 0, 1)[..., None], np.clip(0.4 + strength / 3, 0, 1)
    directions = np.zeros((len(bvals), 3))
    for b in np.unique(bvals[bvals > 0]):
        directions[bvals == b] = rng.permutation(spread_directions((bvals == b).sum()))
    along = (unit_rows(np.reshape(axes, (3, -1)).T) @ directions.T).reshape(*SHAPE, -1)
    diffusivity = 0.75e-3 + 1.4e-3 * strength[..., None] * (along**2 - 1 / 3)
    signal = (1 - fluid) * np.exp(-bvals * diffusivity)
    signal += 2.5 * fluid_gain * fluid * np.exp(-bvals * 3e-3)
    signal *= (1000 * INSIDE * (1 + profile / 12))[..., None]
    return Series(add_rician_noise(signal, 15, np.random.default_rng(seed)), bvals, directions)


def scanner_maps(series, b):
    """Rounded, and zero outside a mask, as scanners store them."""
    b0 = series.data[..., 0]
    trace = np.exp(np.log(series.data[..., series.bvals == b]).mean(axis=3))
    model = TensorModel(gradient_table(series.bvals, bvecs=series.directions))
    kept = INSIDE & (b0 > np.quantile(b0[INSIDE], 0.1))
    maps = {
        "a trace image": trace,
        "an ADC map": 1e6 * np.log(b0 / trace) / b * kept,
        "an exponential ADC map": 4000 * trace / b0 * kept,
        "an FA map": 4000 * model.fit(series.data, mask=kept).fa,
    }
    return {name: image.round() for name, image in maps.items()}


def findings(fibres):
    return {
        finding.code: finding.is_warning
        for finding in fibres.findings
        if finding.code not in OF_THE_BLOCK
    }


def assert_same(fibres, clean, tolerance=0.005):
    for key in ("median_fa", "median_md"):
        assert fibres.checks[key] == pytest.approx(clean.checks[key], rel=tolerance)


@pytest.fixture(scope="module", params=[ONE_SHELL, RUN_PER_SHELL], ids=["one shell", "two shells"])
def case(request):
    series = simulate(request.param)
    return series, series.fit(), scanner_maps(series, max(request.param))


@pytest.mark.parametrize(
    "bvals", [ONE_SHELL, TWO_RUNS, RUN_PER_SHELL, [0, 0, *[60] * 3, *[300] * 6, *[1000] * 6, 0]]
)
def test_an_ordinary_series_is_left_alone(bvals):
    fibres = simulate(bvals).fit()
    assert (findings(fibres), fibres.left_out, fibres.relabelled) == ({}, (), ())
    assert (fibres.gain == 1).all()


@pytest.mark.parametrize(
    ("place", "label"),
    [(0, (0, (0, 0, 0))), (17, (0, (0, 0, 0))), (5, (1000, (0, 0, 0))), (17, (1000, (1, 0, 0)))],
)
def test_each_map_is_named_and_left_out(case, place, label):
    series, clean, maps = case
    # With a direction, a map is held against the shell that it claims to be of.
    b = series.bvals.max() if any(label[1]) else label[0]
    for name, image in maps.items():
        fibres = series.with_volume(place, image, b, label[1]).fit()
        if any(label[1]) and name in ("an exponential ADC map", "an FA map"):
            # These may look like a weighted volume, and then only their level gives them away.
            assert set(findings(fibres)) in ({"trace_volumes"}, {"uneven_signal"})
        else:
            assert findings(fibres) == {"trace_volumes": False}, name
            assert f"volume {place} as {name}." in fibres.findings[-1].message
        assert fibres.left_out == (place,)
        assert_same(fibres, clean, 1e-6)


def test_an_unweighted_volume_with_the_shells_b_value_is_found_among_maps(case):
    series, clean, maps = case
    is_b0, count = series.bvals == 0, len(series.bvals)
    series = replace(series, bvals=np.where(is_b0, 1000, series.bvals))
    for image in maps.values():
        series = series.with_volume(count, image)
    fibres = series.fit()
    assert findings(fibres) == {"trace_volumes": False, "b0_relabelled": False}
    assert fibres.relabelled == tuple(np.flatnonzero(is_b0))
    assert_same(fibres, clean, 1e-6)


@pytest.mark.parametrize(("b", "has_direction"), [(60, False), (60, True), (250, True)])
def test_a_small_b_value_that_stands_for_b0_is_fitted_as_stated(b, has_direction):
    series, clean = simulate([b] + [1000] * 16), simulate(ONE_SHELL).fit()
    series.directions[0] *= has_direction
    fibres = series.fit()
    assert (findings(fibres), fibres.relabelled) == ({"b0_relabelled": False}, (0,))
    # Taken for 0, b = 60 would cost 6 %.
    assert fibres.checks["median_md"] == pytest.approx(clean.checks["median_md"], rel=0.02)


def with_lengths(series, bvals, lengths):
    return Series(series.data, np.asarray(bvals, float), series.directions * lengths[:, None])


@pytest.mark.parametrize("bvals", [RUN_PER_SHELL, [0] + [500, 1000, 2000] * 8])
@pytest.mark.parametrize("kind", ["in the lengths", "in both", "stray lengths"])
def test_the_signal_tells_whether_lengths_encode_the_b_value(bvals, kind):
    series = simulate(bvals)
    roots, top = np.sqrt(series.bvals / max(bvals)), np.full(len(bvals), max(bvals))
    table = {
        "in the lengths": (top, roots),
        "in both": (bvals, roots),
        "stray lengths": (bvals, np.random.default_rng(0).uniform(0.8, 1.2, len(bvals))),
    }
    fibres, clean = with_lengths(series, *table[kind]).fit(), series.fit()
    assert findings(fibres)["bvec_not_unit"] is False
    assert not any(findings(fibres).values())
    assert fibres.shells == clean.shells
    assert_same(fibres, clean, 1e-6)


@pytest.mark.parametrize(("length", "codes"), [(1.41, {"bvec_not_unit": True}), (1.005, {})])
def test_one_length_for_all_cannot_be_told_from_the_diffusivity(length, codes):
    series = with_lengths(simulate(ONE_SHELL), ONE_SHELL, np.full(17, length))
    assert findings(series.fit()) == codes


def test_the_trace_of_a_b_value_without_directions_is_not_taken_for_b0():
    series, half = simulate(ONE_SHELL), scanner_maps(simulate([0] + [400] * 6, seed=1), 400)
    assert series.with_volume(1, half["a trace image"], 400).fit().left_out == (1,)


@pytest.mark.parametrize("level", [0, 3000])
def test_an_unknown_image_is_left_out_with_a_warning(case, level):
    series, clean, _ = case
    ramp = level * np.linspace(0, 1, SHAPE[0])[:, None, None] ** 2 * np.ones(SHAPE)
    fibres = series.with_volume(3, ramp).fit()
    assert findings(fibres) == {"unknown_volumes": True}
    assert_same(fibres, clean, 1e-6)


def test_series_without_an_unweighted_signal_are_refused():
    series = simulate(ONE_SHELL)
    phases = np.random.default_rng(0).uniform(0, 4096, series.data.shape)
    for data in (np.roll(series.data, -1, axis=3), phases):
        with pytest.raises(NoTensorError, match=r"b=0 for volume 0, .* not that of an unweighted"):
            replace(series, data=data).fit()
    series.data[..., 0], series.bvals[0] = scanner_maps(series, 1000)["a trace image"], 1000
    with pytest.raises(NoTensorError, match="no unweighted volume"):
        series.fit()
    with pytest.raises(UnusableImageError, match="is empty"):
        series.times(0).fit()


@pytest.mark.parametrize("factor", [0.3, 1.1, 20])
@pytest.mark.parametrize(
    ("bvals", "start"),
    [(TWO_RUNS, 10), (TWO_RUNS, 6), (RUN_PER_SHELL, 13), (RUN_PER_SHELL[::-1], 13)],
)
def test_a_step_in_gain_is_scaled_away(bvals, start, factor):
    series, gain = simulate(bvals), np.where(np.arange(len(bvals)) < start, 1, factor)
    fibres = series.times(gain).fit()
    assert findings(fibres) == {"gain_steps": False}
    assert fibres.gain == pytest.approx(gain, rel=0.003)
    assert_same(fibres, series.fit())


@pytest.mark.parametrize("bvals", [[*ONE_SHELL, 0], [0] + [1000] * 40, TWO_RUNS * 2])
def test_drift_is_followed(bvals):
    series = simulate(bvals)
    fibres = series.times(np.linspace(1, 0.9, len(bvals))).fit()
    assert findings(fibres) == {"signal_drift": False}
    assert_same(fibres, series.fit(), 0.01)


@example([1.0, 2.0, 1.0, 1.5, 1.0], 0.0, random.Random(1))
@given(st.lists(st.floats(0.3, 3), min_size=2, max_size=5), st.floats(-0.08, 0.03), st.randoms())
def test_any_runs_with_any_drift_come_back(factors, drift, choose):
    runs = [([0] + [choose.choice([1000, 2000])] * 8) * 2 for _ in factors]
    bvals = np.concatenate(runs)
    gain = np.repeat(factors, 18) * np.exp(np.linspace(0, drift, len(bvals)))
    rng = np.random.default_rng(0)
    gradients = group_shells(bvals, rng.normal(size=(len(bvals), 3)), 50)
    levels = gain * np.exp(-1e-3 * bvals + rng.normal(0, np.where(bvals, 0.008, 0.001)))
    volumes = levels[:, None, None, None] * np.ones((2, 2, 2))
    measured = measure_gain(volumes, np.ones((2, 2, 2), bool), gradients, np.arange(len(bvals)))
    assert measured.factors == pytest.approx(gain / gain[0], rel=0.02)
    assert not any(finding.is_warning for finding in measured.findings)


def test_a_step_that_no_unweighted_volume_shows_is_warned_of():
    fibres = simulate(ONE_SHELL).times(np.repeat([1, 1.4], [9, 8])).fit()
    assert findings(fibres) == {"gain_uncertain": True}


@pytest.mark.parametrize(("places", "factor"), [((6,), 0.8), ((16,), 0), ((2, 9, 13), 1.5)])
def test_stray_volumes_are_left_out(places, factor):
    series, kept = simulate(ONE_SHELL), ~np.isin(range(17), places)
    fibres = series.times(np.where(kept, 1, factor)).fit()
    assert (findings(fibres), fibres.left_out) == ({"uneven_signal": len(places) > 1}, places)
    assert_same(
        fibres, Series(series.data[..., kept], series.bvals[kept], series.directions[kept]).fit()
    )


def test_a_stray_volume_that_the_tensor_needs_voids_it():
    fibres = simulate([0] + [1000] * 6).times(1 - np.eye(7)[3]).fit()
    assert findings(fibres)["signal_unexplained"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@given(st.randoms(use_true_random=True))
def test_any_wrong_table_gives_a_result_or_our_own_error(case, choose):
    series = Series(*(array.copy() for array in vars(case[0]).values()))
    for n in choose.choices(range(len(series.bvals)), k=choose.randint(1, 12)):
        series.bvals[n] = choose.choice([0, 5, 60, 250, 1000, 1001, 40_000])
        series.directions[n] *= choose.choice([0, 1, 1, 1e-9, 100, np.nan])
        series.data[..., n] *= choose.choice([1, 1, 1, 0, -1, 1e6, np.nan])
    try:
        with capped():
            fibres = series.fit()
    except UnusableImageError:
        return
    assert np.isfinite([fibres.fa, fibres.md]).all()


def test_two_shells_under_one_b_value_are_warned_of():
    series = simulate([0] + [1000, 2000] * 10)
    assert findings(replace(series, bvals=series.bvals.clip(0, 1000)).fit())["signal_unexplained"]


def test_runs_with_different_distortion_are_warned_of():
    series = simulate(TWO_RUNS)
    series.data[3:-3, 3:-3, :, 10:] = np.roll(series.data[3:-3, 3:-3, :, 10:], 1, axis=1)
    assert findings(series.fit())["unweighted_differ"]


def test_runs_with_different_echo_times_are_warned_of():
    is_later = np.arange(len(TWO_RUNS)) >= 10
    series = simulate(TWO_RUNS, fluid_gain=np.where(is_later, 1.4, 1))
    assert findings(series.times(np.where(is_later, 0.7, 1)).fit())["runs_differ"]
