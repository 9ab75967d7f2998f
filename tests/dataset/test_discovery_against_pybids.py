"""A participant's index, against pybids's own of the whole dataset with its metadata."""

import json
import random
from itertools import product
from pathlib import Path, PurePosixPath

import pytest
from bids import BIDSLayout
from bids.layout import Query

from bidsapp.dataset.finding.discovery import list_participants
from bidsapp.dataset.finding.filters import read_filter
from tests.finding import find_scans

SESSIONS = {"01": [""], "010": ["a", "b"], "control2": ["1"], "X": [""]}
# For each kind of file: its folder, the entities that it may have, and its extensions.
KINDS = {
    "T1w": ("anat", [("", "acq-fast"), ("", "rec-norm"), ("run-01", "run-2")], ".nii .nii.gz"),
    "T2w": ("anat", [("", "acq-fast")], ".nii.gz"),
    "bold": ("func", [("task-rest",)], ".nii.gz"),
    "dwi": ("dwi", [("", "acq-fast"), ("", "dir-AP", "dir-PA")], ".nii .nii.gz"),
    "CONF": ("micr", [("sample-A", "sample-B"), ("", "stain-x")], ".png .tif .ome.tif"),
}
MODALITIES = {"T1w": "T1w", "dwi": "dwi", "micr": "CONF"}


def generate_files():
    rng = random.Random(0)
    files = {
        "dataset_description.json": {"Name": "generated", "BIDSVersion": "1.11.1"},
        "T1w.json": {"Level": "top", "FlipAngle": 9},
        "dir-AP_dwi.json": {"Level": "top", "PhaseEncodingDirection": "j-"},
        "dwi.bvec": "",
        "derivatives/other/sub-01/anat/sub-01_T1w.nii.gz": "",
        "sourcedata/sub-01/anat/sub-01_T1w.nii.gz": "",
        "sub-01/anat/._sub-01_T1w.nii.gz": "",
        "sub-010/sub-010_acq-fast_T1w.json": {"Level": "participant", "EchoTime": 0.003},
    }
    for label, sessions in SESSIONS.items():
        for session, (suffix, (datatype, entities, extensions)) in product(sessions, KINDS.items()):
            owner = [f"sub-{label}", *([f"ses-{session}"] if session else [])]
            # Siblings have the same keys, for BIDS lets only one file of a folder apply to a scan.
            choices = [
                rng.choice([[""], [x for x in options if x]]) if "" in options else options
                for options in entities
            ]
            for chosen in product(*choices):
                name = "_".join([*owner, *filter(None, chosen), suffix])
                stem = "/".join([*owner, datatype, name])
                files[stem + rng.choice(extensions.split())] = ""
                if rng.random() < 0.5:
                    files[f"{stem}.json"] = {"Level": name}
                if suffix == "dwi" and rng.random() < 0.5:
                    files[f"{stem}.bvec"] = ""
    return files


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    root = tmp_path_factory.mktemp("generated")
    for name, content in generate_files().items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content and json.dumps(content))
    return BIDSLayout(root)


def ours(layout, modality, filter_file=None):
    root, wanted = Path(layout.root), read_filter(filter_file, ())
    return [
        file
        for label in list_participants(root)
        for scan in find_scans(root, label, [modality], wanted)
        for file in scan.files
    ]


def test_the_participants_are_the_same(layout):
    assert list_participants(Path(layout.root)) == sorted(layout.get_subjects()) == sorted(SESSIONS)


@pytest.mark.parametrize(
    ("modality", "rules"),
    [
        *((modality, {}) for modality in MODALITIES),
        ("T1w", {"run": 1}),
        ("T1w", {"acquisition": None, "run": [2, 3]}),
        ("T1w", {"session": "*"}),
        ("dwi", {"direction": "AP"}),
        ("micr", {"sample": "B"}),
    ],
)
def test_the_same_scans_are_selected(layout, tmp_path, modality, rules):
    (tmp_path / "filter.json").write_text(json.dumps({modality.lower(): rules}))
    query = {key: Query.ANY if value == "*" else value for key, value in rules.items()}
    suffix = MODALITIES[modality]
    files = layout.get(suffix=suffix, extension=KINDS[suffix][2].split(), **query)
    assert files
    scans = ours(layout, modality, tmp_path / "filter.json")
    assert sorted(scan.relative for scan in scans) == sorted(
        PurePosixPath(f.relpath) for f in files
    )


@pytest.mark.parametrize("modality", MODALITIES)
def test_the_same_metadata_are_inherited(layout, modality):
    scans = ours(layout, modality)
    expected = [layout.get_metadata(str(scan.path)) for scan in scans]
    assert any(expected)
    assert [scan.sidecar() for scan in scans] == expected


def test_the_same_gradient_file_applies(layout):
    scans = ours(layout, "dwi")
    expected = [Path(layout.get_bvec(str(scan.path))) for scan in scans]
    assert 1 < expected.count(Path(layout.root, "dwi.bvec")) < len(expected)
    assert [scan.applicable(".bvec")[-1] for scan in scans] == expected
