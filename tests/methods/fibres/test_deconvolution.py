"""The tensor, the deconvolution and the bundles, voxel by voxel."""

import numba
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
from dipy.reconst.dti import TensorModel
from scipy.spatial.transform import Rotation

from benchmarks.fibre_measures import degrees_between
from bidsapp.methods.fibres._models.deconvolution import Response, deconvolve, measure_response
from bidsapp.methods.fibres._models.harmonics import degrees_up_to, harmonics, spread_directions
from bidsapp.methods.fibres._models.orientations import find_orientations
from bidsapp.methods.fibres._models.tensor import fit_tensors
from bidsapp.methods.fibres._table.gradients import group_shells
from bidsapp.methods.fibres._table.scheme import choose_deconvolution
from bidsapp.phantoms.artefacts import add_rician_noise

AXIAL, RADIAL, COUNT = 1.7e-3, 0.3e-3, 400
# Each voxel's bundles lie in the plane of its own first two axes.
FRAMES = Rotation.random(COUNT, random_state=0).as_matrix()


def table(count, *shells):
    directions = np.vstack([np.zeros(3), spread_directions(count)])
    return group_shells(np.r_[0, np.resize(shells, count)], directions, 50)


def axes(degrees):
    return FRAMES @ (np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0)


def bundle(gradients, degrees=0, axial=AXIAL, radial=RADIAL):
    along = axes(degrees) @ gradients.directions.T
    return np.exp(-gradients.bvals * (radial + (axial - radial) * along**2))


def noisy(signal, snr):
    return add_rician_noise(signal, 1 / snr, np.random.default_rng(0))


def orientations(gradients, *kinds, snr=35):
    """Single bundles come first, and give the response."""
    signal = noisy(np.vstack([bundle(gradients), *kinds]), snr)
    signal /= signal[:, :1].copy()
    every, chosen = np.ones(len(signal), bool), choose_deconvolution(gradients, "auto")
    tensors = fit_tensors(signal, gradients)
    return find_orientations(signal, gradients, tensors, every, every, chosen, 0.3)


def test_tensors_are_dipys_and_their_residuals_are_the_noise():
    gradients = table(30, 1000)
    signal = noisy(bundle(gradients), 30)
    ours = fit_tensors(signal, gradients)
    theirs = TensorModel(gradient_table(gradients.bvals, bvecs=gradients.directions)).fit(signal)
    for name in ("fa", "md", "ad", "rd"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-3)
    assert degrees_between(ours.principal, theirs.evecs[..., 0]).max() < 0.1
    assert np.median(ours.noise) == pytest.approx(1 / 30, rel=0.05)


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
@pytest.mark.parametrize(("count", "order"), [(64, 8), (32, 6)])
def test_the_deconvolution_is_dipys(count, order):
    gradients, degrees = table(count, 3000), degrees_up_to(order)
    signal = noisy(0.6 * bundle(gradients) + 0.4 * bundle(gradients, 65), 30)[:100]
    sphere = Sphere(xyz=spread_directions(181))
    model = ConstrainedSphericalDeconvModel(
        gradient_table(gradients.bvals, bvecs=gradients.directions),
        (np.array([AXIAL, RADIAL, RADIAL]), 1.0),
        reg_sphere=sphere,
        sh_order_max=order,
        # dipy scales its penalty by the number of coefficients, and ours is by that of volumes.
        lambda_=count / len(degrees),
    )
    theirs = model.fit(signal.astype(float)).odf(sphere)
    response = Response(*np.array([[0], [np.exp(-3000 * RADIAL)], [3000 * (AXIAL - RADIAL)]]))
    factors = response.factors(degrees).repeat(count, axis=0)
    ours = deconvolve(
        signal[:, 1:], gradients.directions[1:], factors, order, 0, np.zeros((count, 0)), 1
    )
    apart = np.abs(ours @ harmonics(sphere.vertices, order).T - theirs).max(axis=1) / theirs.max()
    # The two take their thresholds from slightly different first estimates.
    assert np.median(apart) < 0.01
    assert np.quantile(apart, 0.9) < 0.05


def test_the_response_of_each_shell_is_the_bundles_own():
    gradients = table(60, 1000, 3000)
    response = measure_response(
        bundle(gradients)[:, 1:], axes(0), gradients.directions[1:], np.arange(60) % 2
    )
    b = np.array([1000, 3000])
    assert response.sharpness == pytest.approx(b * (AXIAL - RADIAL), rel=0.03)
    assert response.floor + response.height == pytest.approx(np.exp(-b * RADIAL), rel=0.01)


@pytest.mark.parametrize(("degrees", "least"), [(45, 0.95), (40, 0.85), (35, 0.7)])
def test_narrow_crossings_are_resolved_in_any_plane(degrees, least):
    gradients = table(64, 3000)
    peaks = orientations(gradients, (bundle(gradients) + bundle(gradients, degrees)) / 2).peaks[
        COUNT:
    ]
    errors = [
        np.minimum(*(degrees_between(peaks[:, n], axes(x)) for n in (0, 1))) for x in (0, degrees)
    ]
    assert (np.max(errors, axis=0) <= 8).mean() >= least


@pytest.mark.parametrize("snr", [35, 15])
def test_one_bundle_gets_one_peak_even_if_it_is_broader_than_the_response(snr):
    gradients = table(64, 3000)
    peaks = orientations(gradients, bundle(gradients, axial=1.2e-3, radial=0.4e-3), snr=snr).peaks
    for kind in np.split(peaks, 2):
        assert kind[:, 1].any(axis=1).mean() < 0.03
        assert np.median(degrees_between(kind[:, 0], axes(0))) < 5


def test_two_shells_tell_three_tissues_apart():
    gradients = table(90, 1000, 3000)
    grey, fluid = (np.tile(np.exp(-gradients.bvals * d), (COUNT, 1)) for d in (0.8e-3, 3e-3))
    mixed = 0.5 * bundle(gradients) + 0.3 * grey + 0.2 * fluid
    fitted = orientations(gradients, grey, fluid, mixed, snr=100)
    medians = np.median(fitted.tissues.reshape(4, COUNT, 3), axis=1)
    # Lobes that may not be negative are too broad, which favours white matter in a mixture.
    assert medians == pytest.approx(np.vstack([np.eye(3), (0.5, 0.3, 0.2)]), abs=0.1)
    lengths = np.median(np.linalg.norm(fitted.peaks[:, 0], axis=1).reshape(4, COUNT), axis=1)
    assert lengths / lengths[0] == pytest.approx([1, 0, 0, 0.5], abs=0.05)


def test_the_threads_change_nothing():
    gradients, threads = table(32, 2000), numba.get_num_threads()
    many = orientations(gradients, (bundle(gradients) + bundle(gradients, 60)) / 2)
    numba.set_num_threads(1)
    try:
        serial = orientations(gradients, (bundle(gradients) + bundle(gradients, 60)) / 2)
    finally:
        numba.set_num_threads(threads)
    assert (serial.peaks == many.peaks).all()
    assert (serial.coefficients == many.coefficients).all()
