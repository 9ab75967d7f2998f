"""Planted fields, from pairs, field maps and the T1w, and what must be left alone."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.fibres import FibreSettings, model_fibres
from bidsapp.methods.fibres._anatomy import TissueMaps, upright_t1w
from bidsapp.methods.fibres._distortion.acquisition import (
    Acquisition,
    Encoding,
    EncodingPair,
    FieldMap,
    Unreadable,
    Unweighted,
)
from bidsapp.methods.fibres._distortion.field_map import continue_field
from bidsapp.methods.fibres._distortion.susceptibility import from_measurement, from_t1w
from bidsapp.phantoms.artefacts import add_rician_noise
from bidsapp.phantoms.echo_planar import distorted, planted_shift_mm
from bidsapp.registration.contrasts import ContrastMatch
from bidsapp.volume.grid import Grid, Volume, translation
from bidsapp.volume.resample import Sampler

# Along the second axis, with a readout of 0.05 s.
PER_HZ = np.array([0, 3.5 * 0.05, 0])
FORTH, BACK, ACROSS = Encoding(PER_HZ), Encoding(-PER_HZ), Encoding(PER_HZ[[1, 0, 2]])
BARE = Encoding(PER_HZ, has_polarity=False, has_readout=False, gaps=("It gives only the axis.",))


@pytest.fixture(scope="module")
def shift_mm(tracts, still):
    return planted_shift_mm(still.mask, tracts.dwi.grid, 8)


@pytest.fixture(scope="module")
def b0(tracts):
    return Volume(tracts.dwi.data[..., 0].astype(np.float32), tracts.dwi.grid)


@pytest.fixture(scope="module")
def field_map(b0, shift_mm):
    return FieldMap(Volume(shift_mm / PER_HZ[1], b0.grid), Volume(np.sqrt(b0.data), b0.grid))


def scanned(b0, shift_mm, axis=1):
    image = distorted(b0.data, b0.grid, axis, shift_mm)
    rng = np.random.default_rng(int(image.sum()))
    return Volume(add_rician_noise(image, 20, rng), b0.grid)


def unweighted(image, encoding):
    return Unweighted([image.data], image.grid, encoding)


def turned(b0, shift_mm):
    pose = translation(np.array([2.0, 0, -1]))
    pose[:3, :3] = Rotation.from_euler("y", 3, degrees=True).as_matrix()
    image, field = (
        Sampler(b0.grid, pose).linear(Volume(x, b0.grid), None) for x in (b0.data, shift_mm)
    )
    return Volume(image, b0.grid), field


def modelled(tracts, data, voxel_to_world=None, **arguments):
    return model_fibres(
        data,
        tracts.dwi.grid.voxel_to_world if voxel_to_world is None else voxel_to_world,
        tracts.bvals,
        tracts.directions,
        settings=FibreSettings(model="tensor", motion_correction=False),
        **arguments,
    )


def corrected(tracts, data, fields, encoding=FORTH, t1w=None):
    """The result with these sources of the field, and the corrected series."""
    taken = []
    fibres = modelled(
        tracts,
        data,
        acquisition=Acquisition(phase_axis=1, encoding=encoding, fields=fields, may_use_t1w=True),
        t1w=t1w and (t1w.data, t1w.grid.voxel_to_world),
        take_series=lambda series: taken.append(series.copy()),
    )
    return fibres, taken[0]


def error_mm(field, shift_mm, mask):
    return np.abs(field.shift_mm - shift_mm)[mask].mean()


def codes(field):
    on_distortion = (
        note for note in field.findings if note.code.startswith(("distortion", "field_"))
    )
    return [finding.code + "!" * finding.is_warning for finding in on_distortion]


def test_a_pair_with_other_gain_readout_and_pose_gives_the_field(tracts, still, b0, shift_mm):
    moved, moved_mm = turned(b0, shift_mm)
    other = scanned(Volume(2 * moved.data, b0.grid), -0.7 * moved_mm)
    # A trace image among them must not count.
    second = Unweighted([other.data, tracts.dwi.data[..., 1]], b0.grid, Encoding(-0.7 * PER_HZ))
    data = distorted(tracts.dwi.data, b0.grid, 1, shift_mm)
    field, series = corrected(tracts, data, [EncodingPair(None, second)])
    assert error_mm(field, shift_mm, still.mask) < 0.4
    assert codes(field) == []
    after, before = (np.abs(x - tracts.dwi.data)[still.mask].mean() for x in (series, data))
    assert after < 0.6 * before


def test_a_pair_reaches_a_narrow_peak(still, b0):
    centre_mm = b0.grid.points_mm(still.mask).mean(axis=0) + np.array([0, 45, 0])
    squares = sum((b0.grid.coordinate_mm(n) - centre_mm[n]) ** 2 for n in range(3))
    peak_mm = 15 * np.exp(-squares / (2 * 12**2))
    pair = EncodingPair(None, unweighted(scanned(b0, -peak_mm), BACK))
    field = from_measurement(pair, scanned(b0, peak_mm), still.mask, FORTH)
    assert field.shift_mm[still.mask].max() == pytest.approx(peak_mm.max(), rel=0.1)


def test_a_field_that_shears_a_slab_is_not_taken_for_motion(still, b0):
    box = np.s_[0 : b0.grid.shape[0], 0 : b0.grid.shape[1], 20:30]
    slab, mask = b0.cropped(box), still.mask[box]
    true_mm = planted_shift_mm(mask, slab.grid, 10, seed=6)
    pair = EncodingPair(None, unweighted(scanned(slab, -true_mm), BACK))
    assert (
        error_mm(from_measurement(pair, scanned(slab, true_mm), mask, FORTH), true_mm, mask) < 0.5
    )


def test_two_slices_are_corrected_too(still, b0, shift_mm, field_map):
    box = np.s_[0 : b0.grid.shape[0], 0 : b0.grid.shape[1], 24:26]
    series, other = (scanned(b0, x * shift_mm).cropped(box) for x in (1, -1))
    for source in (EncodingPair(None, unweighted(other, BACK)), field_map):
        field = from_measurement(source, series, still.mask[box], FORTH)
        assert error_mm(field, shift_mm[box], still.mask[box]) < 0.4
        assert codes(field) == []


@pytest.mark.parametrize(("encodings", "notes"), [((FORTH, BACK), 0), ((BARE, BARE), 2)])
def test_two_field_images_serve_a_series_of_another_axis(still, b0, shift_mm, encodings, notes):
    images = (scanned(b0, x * shift_mm) for x in (1, -1))
    pair = EncodingPair(*map(unweighted, images, encodings))
    # Bare sidecars hide that the series is encoded backwards.
    encoding = ACROSS if notes else Encoding(-ACROSS.mm_per_hz)
    field = from_measurement(pair, scanned(b0, -shift_mm, 0), still.mask, encoding)
    assert error_mm(field, -shift_mm, still.mask) < 0.4
    assert codes(field) == ["distortion_inferred"] * notes


@pytest.mark.parametrize(
    ("axis", "factor", "encoding", "notes"),
    [
        (0, 0.7, Encoding(0.7 * ACROSS.mm_per_hz), []),
        (0, -1, ACROSS, ["distortion_inferred"]),
        (1, -1, BARE, ["distortion_inferred"]),
        (1, -1, FORTH, ["distortion_inferred"]),
    ],
    ids=["crosswise", "crosswise with the wrong sign", "bare", "copied sidecar"],
)
def test_the_images_tell_how_a_pair_is_encoded(still, b0, shift_mm, axis, factor, encoding, notes):
    pair = EncodingPair(None, unweighted(scanned(b0, factor * shift_mm, axis), encoding))
    field = from_measurement(pair, scanned(b0, shift_mm), still.mask, FORTH)
    assert error_mm(field, shift_mm, still.mask) < 0.4
    assert codes(field) == notes


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("same", "distorted alike"),
        ("bare, moved and shimmed anew", "distorted alike"),
        ("weighted", "correlate by only"),
        ("slab", "shows only"),
    ],
)
def test_what_is_no_pair_corrects_nothing(tracts, still, b0, shift_mm, kind, message):
    other = {
        "same": scanned(b0, 1.001 * shift_mm),
        "weighted": Volume(tracts.dwi.data[..., 1].astype(np.float32), b0.grid),
        "slab": scanned(b0, -shift_mm).cropped(tuple(slice(0, n // 2) for n in b0.grid.shape)),
    }.get(kind) or scanned(*turned(b0, shift_mm + 0.05 * b0.grid.coordinate_mm(2)))
    pair = EncodingPair(None, unweighted(other, BARE if "bare" in kind else BACK))
    with pytest.raises(UnusableImageError, match=message):
        from_measurement(pair, scanned(b0, shift_mm), still.mask, FORTH)


@pytest.mark.parametrize(("factor", "notes"), [(1, 0), (-1, 1), (2, 1), (1 / (2 * np.pi), 1)])
def test_a_wrong_sign_or_scale_is_mended_and_a_right_one_kept(
    still, b0, shift_mm, field_map, factor, notes
):
    hz = Volume((field_map.hz.data + 25) % 50 - 25, b0.grid)
    wrapped = FieldMap(hz, field_map.magnitude, wraps_at_hz=50)
    field = from_measurement(wrapped, scanned(b0, shift_mm), still.mask, Encoding(factor * PER_HZ))
    assert error_mm(field, shift_mm, still.mask) < 0.2
    assert codes(field) == ["distortion_inferred"] * notes


@pytest.mark.parametrize("encoding", [FORTH, BARE])
def test_a_field_map_does_not_distort_an_undistorted_series(still, b0, field_map, encoding):
    with pytest.raises(UnusableImageError, match="no sign or scale"):
        from_measurement(field_map, scanned(b0, np.zeros(b0.grid.shape)), still.mask, encoding)


def test_a_field_too_weak_to_be_checked_is_taken_as_stated(still, b0, shift_mm, field_map):
    weak = Encoding(0.05 * PER_HZ)
    field = from_measurement(field_map, scanned(b0, 0.05 * shift_mm), still.mask, weak)
    assert error_mm(field, 0.05 * shift_mm, still.mask) < 0.02
    assert codes(field) == []


def ball(peak_hz, noise_hz):
    """A head, the field in it, and what is measured of it."""
    grid = Grid((40, 40, 40), np.diag([3.0, 3, 3, 1]))
    x, y, z = (grid.coordinate_mm(n) - 60 for n in range(3))
    head, rng = x**2 + y**2 + z**2 < 50**2, np.random.default_rng(0)
    hz = peak_hz * np.exp(-(x**2 + (y - 30) ** 2 + z**2) / (2 * 16**2))
    return Volume(1.0 * head, grid), hz, hz + rng.uniform(-noise_hz, noise_hz, grid.shape)


@pytest.mark.parametrize(
    ("peak_hz", "period_hz", "offset_hz", "background"),
    [(300, 408, 0, "noise"), (-700, 1000, 0, 0), (300, 200, 0, np.nan), (300, 408, 204, -9999)],
)
def test_a_wrapped_map_in_hertz_is_unwrapped(peak_hz, period_hz, offset_hz, background):
    head, hz, measured = ball(peak_hz, 2)
    if background == "noise":
        background = np.random.default_rng(1).uniform(-period_hz / 2, period_hz / 2, hz.shape)
    wrapped = (measured + offset_hz + period_hz / 2) % period_hz - period_hz / 2
    field = continue_field(
        FieldMap(Volume(np.where(head.data, wrapped, background), head.grid), head)
    )
    assert field.period_hz == pytest.approx(period_hz, rel=0.01)
    assert np.abs(field.hz.data - hz)[head.data > 0].max() < 0.1 * abs(peak_hz)


@pytest.mark.parametrize(
    ("peak_hz", "noise_hz", "air_hz"),
    [(300, 2, 0), (300, 2, 204), (200, 2, 204), (0, 10, 0), (30, 15, 0), (0, 0, 0)],
    ids=["masked", "unwrapped", "just in range", "only noise", "small range", "zero"],
)
def test_a_map_that_is_not_wrapped_is_left_alone(peak_hz, noise_hz, air_hz):
    head, hz, measured = ball(peak_hz, noise_hz)
    air = np.random.default_rng(1).uniform(-air_hz, air_hz, hz.shape)
    field = continue_field(FieldMap(Volume(np.where(head.data, measured, air), head.grid), head))
    assert field.period_hz is None
    assert np.abs(field.hz.data - hz)[head.data > 0].max() <= 0.1 * peak_hz + noise_hz


def test_a_map_serves_after_a_pair_has_failed_and_needs_only_the_axis(
    head, tracts, still, b0, shift_mm, field_map
):
    true_mm = -0.7 * shift_mm
    same = EncodingPair(None, unweighted(scanned(b0, true_mm), BARE))
    data = distorted(tracts.dwi.data, b0.grid, 1, true_mm)
    field, _ = corrected(tracts, data, [same, field_map], BARE, head.t1w)
    assert (field.distortion_source, codes(field)) == (
        "fieldmap",
        ["distortion_source_skipped", "distortion_inferred"],
    )
    assert error_mm(field, true_mm, still.mask) < 0.2


def test_the_t1w_serves_last_and_finds_no_field_where_there_is_none(head, tracts, still, shift_mm):
    data = distorted(tracts.dwi.data, tracts.dwi.grid, 1, shift_mm)
    field, _ = corrected(tracts, data, [Unreadable("It is damaged.")], t1w=head.t1w)
    assert codes(field) == ["distortion_source_skipped", "distortion_from_t1w"]
    assert error_mm(field, shift_mm, still.mask) < 0.5 * np.abs(shift_mm[still.mask]).mean()
    in_place = ContrastMatch(np.eye(4), 3.0, 0.5, is_same_head=True, is_mirrored=False)
    undistorted = from_t1w(TissueMaps.of(still), upright_t1w(head.t1w), in_place, 1, 0)
    assert (undistorted.shift_mm, codes(undistorted)) == (None, ["distortion"])


def test_if_nothing_serves_only_what_was_meant_to_gives_a_warning(tracts, b0):
    same = unweighted(b0, BARE)
    fields = [
        Unreadable("It is damaged."),
        EncodingPair(None, same),
        EncodingPair(None, same, is_expected=False),
    ]
    field, series = corrected(tracts, tracts.dwi.data, fields)
    assert codes(field) == ["distortion_metadata!", "field_rejected!", "distortion_source_skipped"]
    assert series == pytest.approx(tracts.dwi.data)


@pytest.mark.parametrize("source", ["pair", "fieldmap"])
def test_keywords_correct_a_series_that_is_stored_backwards(
    tracts, still, b0, shift_mm, field_map, source
):
    affine, backwards = b0.grid.voxel_to_world, np.diag([1.0, -1, 1, 1])
    backwards[1, 3] = b0.grid.shape[1] - 1
    data = np.asfortranarray(distorted(tracts.dwi.data, b0.grid, 1, shift_mm)[:, ::-1])
    given = data.copy()
    images = {
        "pair": {"reversed_b0": (scanned(b0, -shift_mm).data, affine)},
        "fieldmap": {"field_map": (field_map.hz.data, field_map.magnitude.data, affine)},
    }[source]
    fibres = modelled(
        tracts, data, affine @ backwards, phase_encoding="j-", readout_s=0.05, **images
    )
    assert (fibres.distortion_source, codes(fibres)) == (source, [])
    assert error_mm(fibres, -shift_mm[:, ::-1], still.mask[:, ::-1]) < 0.4
    assert (data == given).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t1w": (np.ones((2, 2, 2)), np.eye(4))}, "need phase_encoding"),
        ({"phase_encoding": "AP"}, "phase_encoding must be one of"),
        ({"phase_encoding": "j", "readout_s": 50}, "readout_s must be"),
        ({"phase_encoding": "j", "reversed_b0": (np.ones((2, 2)), np.eye(4))}, "3-D image"),
        ({"phase_encoding": "j", "field_map": (np.ones(2), np.ones(3), np.eye(4))}, "one shape"),
        ({"phase_encoding": "j", "acquisition": Acquisition()}, "either it or them"),
    ],
)
def test_keywords_that_cannot_serve_are_refused(tracts, arguments, message):
    with pytest.raises(ValueError, match=message):
        modelled(tracts, tracts.dwi.data, **arguments)
