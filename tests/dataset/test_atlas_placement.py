"""Surface atlases on the wrong mesh or side are caught, and unusual right ones are left alone."""

import numpy as np
import pytest
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiLabel, GiftiLabelTable, GiftiMetaData
from scipy.spatial.transform import Rotation

from bidsapp.anatomy.standard_meshes import nearest_vertices
from bidsapp.atlas.fsaverage import load_average
from bidsapp.atlas.fslr import load_fslr
from bidsapp.atlas.parcellations import load_parcellation, standard_directions
from bidsapp.dataset.reading.mri.user_atlas import read_atlas
from bidsapp.errors import UserError

SPHERE = standard_directions(10242, "L")


def read(folder, left, right, *, name="x", names=None, structures=("", "")):
    for hemi, labels, structure in zip("LR", (left, right), structures, strict=True):
        table = GiftiLabelTable()
        for number, text in {0: "???", **(names or {})}.items():
            table.labels.append(GiftiLabel(number))
            table.labels[-1].label = text
        meta = GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
        image = GiftiImage(meta=meta, labeltable=table, darrays=[GiftiDataArray(np.int32(labels))])
        image.to_filename(folder / f"{name}.{hemi}.label.gii")
    return [side.labels for side in read_atlas(folder / f"{name}.L.label.gii").values()]


def gyri(hemi):
    return load_average(hemi).labels


def without_wall(hemi):
    cortex = gyri(hemi) > 0
    return gyri(hemi)[cortex][nearest_vertices(SPHERE, SPHERE[cortex])]


def six_gyri(hemi):
    return gyri(hemi) * np.isin(gyri(hemi), (1, 5, 7, 18, 24, 34))


def on_fslr(hemi):
    return gyri(hemi)[nearest_vertices(load_fslr(hemi).sphere.vertices, SPHERE)]


def speckled(hemi):
    rng = np.random.default_rng(0)
    return np.where(rng.random(len(SPHERE)) < 0.15, rng.integers(1, 35, len(SPHERE)), gyri(hemi))


def outline(hemi):
    faces, inside = load_average(hemi).sphere.faces, gyri(hemi) == 24
    return inside & np.isin(np.arange(len(SPHERE)), faces[~inside[faces].all(axis=1)])


def thin_bands(hemi):
    ranks = load_average(hemi).convexity.argsort().argsort()
    return (1 + ranks * 40 // len(ranks)) * (gyri(hemi) > 0)


RIGHT = {
    "gyri": gyri,
    "on fsLR": on_fslr,
    "no wall": without_wall,
    "sparse": six_gyri,
    "speckled": speckled,
    "a line": outline,
    "thin bands": thin_bands,
    "two halves": lambda _: 1 + (SPHERE[:, 0] > 0),
    "all in one": lambda _: np.ones(len(SPHERE)),
    "the cortex": lambda hemi: gyri(hemi) > 0,
    "one gyrus": lambda hemi: gyri(hemi) == 6,
    "single vertices": lambda _: np.pad(np.arange(1, 100), (0, 163842 - 99)),
    "two vertices each": lambda _: 1 + nearest_vertices(SPHERE, SPHERE[:5000]),
    "networks": lambda hemi: load_parcellation("Yeo17", hemi).labels,
    "one small parcel": lambda hemi: load_parcellation("Schaefer400", hemi).labels == 50,
}


@pytest.mark.parametrize("kind", RIGHT)
def test_a_right_atlas_is_left_alone(tmp_path, kind):
    given = [RIGHT[kind](hemi) for hemi in "LR"]
    np.testing.assert_array_equal(read(tmp_path, *given), given)


@pytest.mark.parametrize("make", [gyri, without_wall, six_gyri, on_fslr, RIGHT["networks"]])
def test_another_vertex_order_is_refused(tmp_path, make):
    # A strip that spirals from pole to pole keeps many neighbours together.
    x, y, z = standard_directions(len(make("L")), "L").T
    order = np.lexsort((np.arctan2(y, x), z.round(2)))
    with pytest.raises(UserError, match="in another order"):
        read(tmp_path, make("L")[order], make("R")[order])


def test_fslr_164k_is_told_from_fsaverage_without_a_name(tmp_path):
    given = np.zeros((2, 163842), int)
    for labels, hemi in zip(given, "LR", strict=True):
        labels[load_fslr(hemi).in_fine_mesh] = on_fslr(hemi)
    np.testing.assert_array_equal(read(tmp_path, *given), [on_fslr(hemi) for hemi in "LR"])


@pytest.mark.parametrize(
    ("make", "sides", "words"),
    [
        (gyri, "RL", "left hemisphere, and has the other one's medial wall"),
        (gyri, "LL", "right hemisphere, and has the other one's medial wall"),
        (without_wall, "RL", "mirror each other"),
        (six_gyri, "RL", "mirror each other"),
    ],
)
def test_the_wrong_hemisphere_is_refused(tmp_path, make, sides, words):
    with pytest.raises(UserError, match=words):
        read(tmp_path, *map(make, sides))


def test_a_turned_sphere_is_refused(tmp_path):
    turned = nearest_vertices(Rotation.from_euler("y", 90, degrees=True).apply(SPHERE), SPHERE)
    with pytest.raises(UserError, match="labels the left medial wall"):
        read(tmp_path, gyri("L")[turned], gyri("R")[turned])


def test_names_tell_the_sides_of_the_symmetric_mesh(tmp_path):
    left, right = on_fslr("L"), (on_fslr("R") + 100) * (on_fslr("R") > 0)
    names = {n: f"{'R' if n > 100 else 'L'}_area{n}" for n in range(1, 140)}
    structures = ("CortexLeft", "CortexRight")
    assert (read(tmp_path, left, right, names=names, structures=structures)[1] == right).all()
    with pytest.raises(UserError, match="named for the other"):
        read(tmp_path, right, left, names=names)
    with pytest.raises(UserError, match="AnatomicalStructurePrimary"):
        read(tmp_path, right, left, structures=structures[::-1])
    with pytest.raises(UserError, match="on the mesh onavg"):
        read(tmp_path, left, right, name="tpl-onavg_dseg")
