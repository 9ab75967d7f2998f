"""GIFTI, CIFTI and FreeSurfer's formats, read back with nibabel."""

import nibabel as nib
import numpy as np

from bidsapp.atlas.fslr import load_fslr
from bidsapp.dataset.writing import freesurfer, gifti
from bidsapp.dataset.writing.cifti import dense_scalar_bytes
from bidsapp.surface.mesh import Mesh

VERTICES = np.random.default_rng(0).normal(size=(3, 4)).astype(np.float32).T
MESH = Mesh(VERTICES, np.array([[0, 1, 2], [0, 3, 1], [0, 2, 3], [1, 3, 2]], np.int32))
LABELS = np.array([0, 2, 1, 2])
NAMES = {0: "unknown", 1: "<Data>", 2: "a & b"}
COLOURS = {0: (0.2, 0.2, 0.2, 0.0), 1: (1.0, 0.0, 0.0, 1.0), 2: (0.0, 0.4, 1.0, 1.0)}


def read_gifti(text):
    return nib.GiftiImage.from_bytes(text.encode())


def test_a_gifti_surface_keeps_its_mesh_and_only_its_points_have_a_frame():
    text = gifti.surface_xml(MESH, "R", "white")
    points, triangles = read_gifti(text).darrays
    np.testing.assert_array_equal(points.data, VERTICES, strict=True)
    np.testing.assert_array_equal(triangles.data, MESH.faces, strict=True)
    assert points.meta["AnatomicalStructurePrimary"] == "CortexRight"
    assert text.count("<CoordinateSystemTransformMatrix>") == 1


def test_gifti_maps_keep_their_order_and_any_name():
    maps = {"<Data>": LABELS, "b": np.array([0.5, np.nan, 1, 2])}
    arrays = read_gifti(gifti.shapes_xml(maps, "L")).darrays
    for array, (name, values) in zip(arrays, maps.items(), strict=True):
        assert array.meta["Name"] == name
        np.testing.assert_array_equal(array.data, values.astype(np.float32), strict=True)


def test_gifti_labels_keep_their_names_and_colours():
    image = read_gifti(gifti.label_xml(LABELS, "L", "mine", NAMES, COLOURS))
    np.testing.assert_array_equal(image.darrays[0].data, LABELS.astype(np.int32), strict=True)
    assert image.labeltable.get_labels_as_dict() == NAMES
    assert {label.key: label.rgba for label in image.labeltable.labels} == COLOURS


def test_cifti_leaves_out_the_medial_wall_and_a_missing_hemisphere_is_nan():
    cortex = np.flatnonzero(load_fslr("R").cortex)
    image = nib.Cifti2Image.from_bytes(dense_scalar_bytes({"R": cortex}, "thickness"))
    models, values = image.header.get_axis(1), image.get_fdata()[0]
    is_right = models.name == "CIFTI_STRUCTURE_CORTEX_RIGHT"
    assert list(image.header.get_axis(0).name) == ["thickness"]
    np.testing.assert_array_equal(values[is_right], models.vertex[is_right])
    assert np.isnan(values[~is_right]).all()


def test_a_freesurfer_surface_is_placed_and_names_no_user_or_time(tmp_path):
    (path := tmp_path / "lh.pial").write_bytes(freesurfer.surface_bytes(MESH, np.arange(3.0)))
    vertices, faces, volume, stamp = nib.freesurfer.read_geometry(path, True, True)
    np.testing.assert_array_equal(vertices, MESH.vertices)
    np.testing.assert_array_equal(faces, MESH.faces)
    assert list(volume["cras"]) == [0, 1, 2]
    assert stamp == "created by Kopfwerk"


def test_an_annotation_keeps_its_regions_and_names_no_path(tmp_path):
    content = freesurfer.annotation_bytes(LABELS, NAMES, COLOURS)
    (path := tmp_path / "lh.aparc.annot").write_bytes(content)
    labels, table, names = nib.freesurfer.read_annot(path)
    np.testing.assert_array_equal(labels, LABELS)
    assert [name.decode() for name in names] == list(NAMES.values())
    assert list(table[2, :4]) == [0, 102, 255, 0]
    # Each call writes through a temporary folder of another name.
    assert content == freesurfer.annotation_bytes(LABELS, NAMES, COLOURS)
