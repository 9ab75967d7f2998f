import re

import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import real_sh_descoteaux
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bidsapp.methods.fibres._table.gradients import group_shells
from bidsapp.methods.fibres._table.scheme import (
    choose_deconvolution,
    harmonic_condition,
    judge_scheme,
)
from bidsapp.phantoms.fibres import spread_directions
from bidsapp.surface.vectors import unit_rows


def scheme(bvals, directions):
    bvals = np.r_[0, np.broadcast_to(bvals, len(directions))]
    return group_shells(bvals, np.vstack([np.zeros(3), directions]), 50)


def bunches(count, size, width=0.05):
    scatter = np.random.default_rng(0).normal(0, width, (count * size, 3))
    return unit_rows(spread_directions(count).repeat(size, axis=0) + scatter)


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_condition_number_is_that_of_dipys_design_matrix(order):
    sphere = Sphere(xyz=bunches(10, 4))
    design = real_sh_descoteaux(order, sphere.theta, sphere.phi, legacy=False)[0]
    assert harmonic_condition(sphere.vertices, order) == pytest.approx(np.linalg.cond(design))


@given(st.integers(20, 200), st.integers(1, 3), st.integers(0, 1000))
def test_even_schemes_keep_their_order_however_turned_or_repeated(count, repeats, seed):
    directions = Rotation.random(random_state=seed).apply(spread_directions(count))
    gradients = scheme(2000, np.tile(directions, (repeats, 1)))
    order, shells, smoothing = choose_deconvolution(gradients, "auto")
    assert (order, shells) == (8 if count >= 45 else 6, (2000,))
    # With fewer directions than coefficients the penalty is needed, and with many it is not.
    assert smoothing > 0 if count < 28 else count < 60 or smoothing == 0
    assert not list(judge_scheme(gradients, "auto"))


@pytest.mark.parametrize(
    ("bvals", "directions", "model", "order", "is_warning", "message"),
    [
        (1400, bunches(8, 4, 0.03), "auto", None, True, "too unevenly .* The tensor was used"),
        (1400, bunches(20, 3), "auto", 6, False, "too unevenly .* Order 6 was used"),
        (1400, bunches(8, 4, 0.03), "csd", 4, True, "peaks are unreliable"),
        (1400, spread_directions(42)[:32], "auto", 4, True, "Order 4 was used .* may not show"),
        (np.linspace(300, 2500, 32), bunches(32, 1), "auto", None, True, "300 to 2500 form no"),
        (np.linspace(300, 2500, 32), bunches(32, 1), "csd", 4, True, "peaks are unreliable"),
        (1000, spread_directions(100)[-20:], "tensor", None, True, "much of the sphere"),
        (200, spread_directions(30), "auto", None, True, "highest b-value is 200"),
    ],
)
def test_unfit_schemes_get_a_simpler_model_and_a_word(
    bvals, directions, model, order, is_warning, message
):
    gradients = scheme(bvals, directions)
    (finding,) = judge_scheme(gradients, model)
    assert (choose_deconvolution(gradients, model) or [None])[0] == order
    assert finding.is_warning == is_warning
    assert re.search(message, finding.message)
