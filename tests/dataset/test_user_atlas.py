"""Atlases as users have them, through --atlas's loader."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis
from nibabel.freesurfer import write_annot

from bidsapp.atlas.parcellations import standard_directions
from bidsapp.errors import UserError
from bidsapp.group.atlases import load_atlases

COLOURS = np.array([(25, 5, 25, 0), (200, 0, 0, 0), (0, 200, 0, 0)])


def annotations(folder, names=("unknown", "a", "b"), count=10242, sides=("lh", "rh")):
    folder.mkdir(exist_ok=True)
    bands = np.resize(np.digitize(standard_directions(10242, "L")[:, 2], (-0.3, 0.3)), count)
    for side in sides:
        write_annot(folder / f"{side}.my_atlas.annot", bands, COLOURS, list(names))
    return str(folder / f"{sides[0]}.my_atlas.annot")


def volume(path, values=(7, 70000), shift_mm=0):
    data, affine = np.zeros((10, 10, 10), np.float32), np.diag([-2.0, 2, 2, 1])
    data[:5], data[5:] = values
    affine[0, 3] = shift_mm
    nib.save(nib.Nifti1Image(data, affine), path)
    return str(path)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (("Medial_Wall", "a", "b"), {1: "a", 2: "b"}),
        (("a", "???", "b"), {1: "a", 3: "b"}),
        (("a", "b", "b"), {1: "a", 2: "b 2", 3: "b 3"}),
    ],
)
def test_only_the_wall_is_left_out_and_names_are_distinct(tmp_path, names, expected):
    atlas = load_atlases([annotations(tmp_path, names, sides=("rh", "lh"))])["myatlas"]
    assert atlas["L"].names == atlas["R"].names == expected
    assert set(atlas["L"].labels) - {0} == set(expected)


def test_a_dense_label_file_is_split_into_its_hemispheres(tmp_path):
    left, right = (
        BrainModelAxis.from_surface([5, 9], 32492, f"cortex_{x}") for x in ("left", "right")
    )
    table = {n: (name, (1, 0, 0, 1)) for n, name in enumerate(("???", "R_V1", "L_V1"))}
    image = nib.Cifti2Image(np.array([[2.0, 0, 0, 1]]), (LabelAxis(["x"], [table]), left + right))
    image.to_filename(tmp_path / "areas.dlabel.nii")
    atlas = load_atlases([str(tmp_path / "areas.dlabel.nii")])["areas"]
    assert (atlas["L"].names, atlas["R"].names) == ({2: "L_V1"}, {1: "R_V1"})
    assert [np.flatnonzero(atlas[hemi].labels).tolist() for hemi in "LR"] == [[5], [9]]


def test_a_volume_keeps_its_numbers_its_sides_and_a_spreadsheets_names(tmp_path):
    (tmp_path / "atlas-x_dseg.tsv").write_text("Index;Name\r\n7;Kern ä\r\n", "utf-8-sig")
    atlas = load_atlases([volume(tmp_path / "atlas-x_dseg.nii.gz")])["x"]
    assert atlas.names == {7: "Kern ä", 70000: "region70000"}
    x_mm = [atlas.labels.grid.points_mm(atlas.labels.data == n)[:, 0].mean() for n in (1, 2)]
    assert x_mm == pytest.approx([-4, -14], abs=1)


def test_templateflows_scales_are_two_atlases_each_with_its_own_names(tmp_path):
    start, given = "tpl-MNI152NLin2009cAsym", []
    (tmp_path / f"{start}_dseg.tsv").write_text("index\tname\n7\ttissue\n")
    for scale in ("S1", "S2", "S3"):
        given.append(volume(tmp_path / f"{start}_res-01_atlas-Tian_desc-{scale}_dseg.nii.gz"))
    for scale in ("S1", "S2"):
        table = tmp_path / f"{start}_atlas-Tian_desc-{scale}_dseg.tsv"
        table.write_text(f"index\tname\tcolor\n7\tHIP-{scale}\t#0066cc\n")
    names = {name: x.names[7] for name, x in load_atlases([*given, str(table)]).items()}
    assert names == {"TianS1": "HIP-S1", "TianS2": "HIP-S2", "TianS3": "region7"}


def test_volumes_that_are_named_for_their_sides_stay_two_atlases(tmp_path):
    given = [volume(tmp_path / f"{side}_amygdala.nii") for side in ("left", "right")]
    assert list(load_atlases(given)) == ["leftamygdala", "rightamygdala"]


def damaged(folder):
    path = annotations(folder)
    (folder / "rh.my_atlas.annot").write_bytes(b"<html>")
    return [path]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda _: ["Glasser"], "is no file, and none of Schaefer100"),
        (lambda x: [annotations(x, sides=["lh"])], "Put rh.my_atlas.annot beside it"),
        (lambda x: [annotations(x, count=140_000)], "has 140,000 vertices"),
        (lambda x: [annotations(x / "a"), annotations(x / "b")], "share the name 'myatlas'"),
        (damaged, "rh.my_atlas.annot cannot be read as labels"),
        (lambda x: [volume(x / "a.nii", (0.5, 1))], "holds fractions"),
        (lambda x: [volume(x / "a.nii", (0, 0))], "has 0 regions"),
        (lambda x: [volume(x / "a.nii", shift_mm=128)], "Only 0% of the atlas"),
        (lambda x: [volume(x / "space-MNI152NLin6Asym_dseg.nii")], "space MNI152NLin6Asym"),
        (lambda x: [volume(x / "yeo7.nii")], "share the name 'yeo7'"),
    ],
)
def test_a_wrong_atlas_is_refused_with_the_reason(tmp_path, make, words):
    with pytest.raises(UserError, match=words):
        load_atlases(make(tmp_path))
