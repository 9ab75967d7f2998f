"""Landmarks and electrodes, on an ellipsoid through the average head's landmarks."""

from collections import Counter

import mne
import numpy as np
import pytest

from benchmarks.eeg_measures import sphere_position_errors_mm
from bidsapp.atlas.fsaverage import load_average
from bidsapp.atlas.landmarks import LANDMARKS_MNI305_MM
from bidsapp.methods.eeg import model_eeg
from bidsapp.methods.eeg._electrodes import (
    heights_over_ring_mm,
    look_beneath,
    place_electrodes,
    system_of,
)
from bidsapp.methods.eeg._landmarks import find_landmarks
from bidsapp.methods.eeg._shell import Shell, nested_shells
from bidsapp.methods.eeg._sources import CortexMeshes
from bidsapp.surface.vectors import row_lengths, unit_rows
from bidsapp.volume.grid import Volume, upright_grid

CENTRE_MM, AXES_MM = np.array([2.0, -16, -30]), np.array([85.0, 104, 118])
SPHERE = load_average("L").sphere
RAYS = unit_rows(SPHERE.vertices)
# Each takes the face with the nasion: a point of the plane, and its normal.
PLANES = {
    "oblique": ((0, 88, -18), (0, 0.6, -0.8)),
    "frontal": ((0, 76, 0), (0, 1.0, 0)),
}


def head(plane=None, *, is_masked=False, top_mm=100):
    """The scalp as the head stage would find it, and the scan."""
    radii_mm = 1 / row_lengths(RAYS / AXES_MM)
    grid = upright_grid(np.array([[-95, -130, -155], [100, 100, top_mm]]), 2.0)
    points_mm = np.stack(np.broadcast_arrays(*map(grid.coordinate_mm, range(3))), axis=-1)
    image = np.where(row_lengths((points_mm - CENTRE_MM) / AXES_MM) < 1, 100.0, 1.0 - is_masked)
    for place_mm, normal in filter(None, [plane, ((0, 0, top_mm + 1), (0, 0, 1))]):
        towards = np.maximum(RAYS @ normal, 1e-9)
        radii_mm = np.minimum(radii_mm, (place_mm - CENTRE_MM) @ normal / towards)
        image[(points_mm - place_mm) @ normal > 0] = 0
    scalp = Shell(SPHERE.moved_to(CENTRE_MM + RAYS * radii_mm[:, None]), CENTRE_MM)
    return scalp, Volume(image, grid)


def landmarks(*arguments, given=None, **options):
    return find_landmarks(*head(*arguments, **options), np.eye(4), given or {})


def cap(located):
    return np.array(list(place_electrodes(located.scalp, located.points_mm).values()))


@pytest.fixture(scope="module")
def whole():
    return landmarks()


def test_on_a_sphere_the_positions_are_mnes():
    errors_mm = sphere_position_errors_mm()
    assert len(errors_mm) == 344
    assert max(errors_mm.values()) < 0.2


def test_the_systems_have_21_74_and_345_positions(whole):
    systems = {name: system_of(name) for name in place_electrodes(whole.scalp, whole.points_mm)}
    assert Counter(systems.values()) == {"10-20": 21, "10-10": 53, "10-05": 271}
    for number, allowed in (("1020", {"10-20"}), ("1010", {"10-20", "10-10"})):
        names = mne.channels.make_standard_montage(f"spherical_{number}").ch_names
        assert {systems[name] for name in names} == allowed


def test_cz_halves_both_arcs_of_a_crooked_head(whole):
    points_mm = whole.points_mm | {"LPA": whole.points_mm["LPA"] + (0, 12, 15)}
    placed = place_electrodes(whole.scalp, points_mm)
    for names in ("Nz NFpz Fpz", "Iz OIz Oz"), ("T9 T9h T7", "T10 T10h T8"):
        first, last = (np.array([placed[name] for name in arc.split()]) for arc in names)
        steps_mm = row_lengths(np.diff([first, last], axis=1))
        assert np.ptp(steps_mm) < 0.1
    ring = [placed[name] for name in ("N1", "F9", "P9", "F10", "I2")]
    np.testing.assert_allclose(
        heights_over_ring_mm(np.array(ring), placed_landmarks(placed)), 0, atol=0.01
    )


def placed_landmarks(placed):
    return {"NAS": placed["Nz"], "INI": placed["Iz"], "LPA": placed["T9"], "RPA": placed["T10"]}


@pytest.mark.parametrize("is_masked", [False, True])
def test_a_whole_head_has_its_landmarks_on_the_skin_and_no_warning(is_masked):
    located = landmarks(is_masked=is_masked)
    assert (set(located.origins.values()), located.findings) == ({"scalp"}, [])
    on_ellipsoid = row_lengths((np.array(list(located.points_mm.values())) - CENTRE_MM) / AXES_MM)
    np.testing.assert_allclose(on_ellipsoid, 1, atol=0.002)


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize("plane", PLANES)
def test_a_defacing_plane_sets_no_nasion_and_hardly_moves_the_cap(whole, plane, is_masked):
    located = landmarks(PLANES[plane], is_masked=is_masked)
    assert located.origins == whole.origins | {"NAS": "average head"}
    np.testing.assert_allclose(located.points_mm["NAS"], LANDMARKS_MNI305_MM["NAS"])
    assert [finding.code for finding in located.findings] == ["landmark_estimated"]
    assert row_lengths(cap(located) - cap(whole)).max() < 5


def test_a_crown_beyond_the_image_is_continued(whole):
    located = landmarks(top_mm=78)
    assert located.is_cut[RAYS[:, 2] > 0.99].all()
    assert row_lengths(cap(located) - cap(whole)).max() < 3


def test_the_users_landmarks_win_also_where_the_face_is_gone(whole):
    nasion_mm = whole.scalp.nearest_points(np.array([[2.0, 88, -28]]))[0]
    located = landmarks(PLANES["oblique"], given={"NAS": nasion_mm})
    assert (located.origins["NAS"], located.findings) == ("user", [])
    assert row_lengths(place_electrodes(located.scalp, located.points_mm)["Nz"] - nasion_mm) < 0.3


def test_swapped_ears_are_refused_and_a_point_in_the_air_is_doubted(whole):
    true_mm = whole.points_mm
    located = landmarks(
        given={"LPA": true_mm["RPA"], "RPA": true_mm["LPA"], "INI": true_mm["INI"] - (0, 20, 0)}
    )
    assert [finding.code for finding in located.findings] == [
        *["landmark_refused"] * 2,
        "landmark_off_scalp",
    ]
    assert located.origins == whole.origins | {"INI": "user"}


def test_layers_are_measured_along_the_line_to_the_nearest_cortex():
    pial, *layers = (SPHERE.moved_to(CENTRE_MM + RAYS * radius) for radius in (77, 80, 85, 92))
    inner, outer, scalp = nested_shells(layers)
    np.testing.assert_allclose(scalp.centre_mm, CENTRE_MM, atol=1e-6)
    # The lower half is medial wall.
    cortex = {"R": CortexMeshes(pial, pial, RAYS, RAYS, 7 * (RAYS[:, 2] > 0))}
    under = look_beneath(CENTRE_MM + np.array([[0, 0, 92], [0, 0, -92]]), cortex, [inner, outer])
    found_mm = under.distances_mm[0], under.scalp_thickness_mm[0], under.skull_thickness_mm[0]
    np.testing.assert_allclose(found_mm, (15, 7, 5), atol=0.1)
    assert under.distances_mm[1] >= np.hypot(92, 77)


@pytest.mark.parametrize(
    ("count", "given", "message"),
    [(2, {}, "outer skull and scalp, got 2"), (3, {"nasion": (0, 90, 0)}, r"got \['nasion'\]")],
)
def test_a_missing_layer_or_an_unknown_landmark_is_refused(count, given, message):
    with pytest.raises(ValueError, match=message):
        model_eeg(
            np.ones((2, 2, 2)),
            np.eye(4),
            template_to_world=np.eye(4),
            hemispheres={},
            layers=[RAYS] * count,
            faces=SPHERE.faces,
            vault=RAYS[:, 2] > 0,
            landmarks_mm=given,
        )
