import numba
import numpy as np
import pytest

from benchmarks import fibre_measures as measures
from bidsapp.methods.fibres import FibrePainter, FibreSettings
from bidsapp.methods.fibres._lic.painter import direction_colours
from bidsapp.phantoms.fibres import simulate_bundles, spiral, straight
from bidsapp.volume.grid import transform_points

BUNDLES = [spiral(), straight(75)]


@pytest.fixture(scope="module")
def fibres():
    return measures.fit(simulate_bundles(BUNDLES))


@pytest.fixture(scope="module")
def slab(fibres):
    return measures.central_slab(fibres)


def test_texture_runs_along_the_bundles(slab):
    noisy = measures.central_slab(measures.fit(simulate_bundles(BUNDLES, snr=10)))
    for bundle, other in (BUNDLES, BUNDLES[::-1]):
        assert measures.texture_error_degrees(slab, bundle, [other]) < 5
        assert measures.texture_error_degrees(noisy, bundle, [other]) < 10
    assert measures.texture_error_degrees(slab, straight(60), []) > 10


def test_it_beats_both_baselines(fibres, slab):
    noise = measures.central_slab(fibres, FibreSettings(texture="noise"))
    single = measures.central_slab(fibres, FibreSettings(kernels=1))
    assert measures.contrast(slab, BUNDLES[0]) > 2 * measures.contrast(noise, BUNDLES[0]) > 2
    assert measures.both_arms_share(slab, BUNDLES) > 0.75
    # One kernel shows both arms where the stronger peak changes between voxels. With the fitted
    # bundles that share is 0.43, and with the distribution's lobes as peaks it would be 0.39.
    assert measures.both_arms_share(single, BUNDLES) < 0.5


@pytest.mark.parametrize("texture", ["glyphs", "noise"])
def test_slabs_are_maxima_of_the_streamed_volume(fibres, texture, monkeypatch):
    monkeypatch.setattr("bidsapp.methods.fibres._lic.painter._BLOCK_VOXELS", 2e5)
    settings = FibreSettings(subdivision=4, slab_mm=1.5, texture=texture)
    painter = FibrePainter(fibres.peaks, fibres.voxel_to_world, settings=settings)
    volume = np.stack(list(painter.slices()), axis=-1)
    assert volume.shape == painter.shape
    for plane in ("axial", "coronal", "sagittal"):
        slab = painter.slab(plane, 1.0)
        pixels = np.argwhere(np.ones((1, *slab.brightness.shape))) + np.array(
            [[[-1, 0, 0]], [[0, 0, 0]], [[1, 0, 0]]]
        )
        voxels = transform_points(
            np.linalg.inv(painter.fine_to_world) @ slab.pixel_to_world, pixels
        )
        expected = volume[tuple(np.moveaxis(voxels.round().astype(int), -1, 0))].max(axis=0)
        assert expected.max() > 200
        assert np.abs(255 * slab.brightness.ravel() - expected).max() < 0.51


def test_picture_does_not_depend_on_the_threads(fibres, slab):
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert (measures.central_slab(fibres).picture() == slab.picture()).all()
    finally:
        numba.set_num_threads(threads)


def test_hue_tells_steepness():
    directions = np.array([(1, 0, 0), (0, -1, 0), (0.5**0.5, 0, 0.5**0.5), (0, 0, -1)])
    expected = [(0, 1, 0), (0, 1, 0), (0, 1, 1), (0, 0, 1)]
    assert direction_colours(directions, "hsb", 2) == pytest.approx(np.array(expected))


def test_anatomy_shows_between_the_fibres(slab):
    grey = np.full(slab.brightness.shape, 0.4)
    fused = slab.picture(grey)
    assert (fused[slab.brightness == 0] == 102).all()
    assert (fused == slab.picture())[slab.brightness == 1].all()
    assert slab.picture(grey, "bright").sum() > fused.sum()
