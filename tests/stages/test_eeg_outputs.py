"""The eeg stage's files, on the demo."""

import json
import math
import re
import shutil
from dataclasses import asdict
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from mne_bids import BIDSPath, write_raw_bids
from nibabel.affines import apply_affine
from nitransforms.manip import TransformChain

from benchmarks import eeg_measures as measures
from benchmarks.cortex_measures import read_gifti
from benchmarks.handover_measures import subjects_dir, world_to_surface
from benchmarks.running import derivative
from bidsapp.atlas import SPACE
from bidsapp.dataset.reading.transforms import move_points
from bidsapp.dataset.records import read_records
from bidsapp.report.pages import participant_page

STEM = "sub-demo"


@pytest.fixture
def output(demo):
    return demo / "derivatives"


def table(output, name):
    return pd.read_csv(derivative(output, STEM, name), sep="\t")


def test_the_layers_under_the_electrodes_are_the_head_models(output):
    cap = measures.electrodes(output, STEM).query("over_vault == 1")
    head = json.loads(derivative(output, STEM, "desc-head_metrics.json").read_text())
    for key in ("skull_thickness_mm", "scalp_thickness_mm"):
        assert cap[key].median() == pytest.approx(head[key], abs=1)
    assert (cap.scalp_to_cortex_mm >= cap.skull_thickness_mm + cap.scalp_thickness_mm - 0.02).all()
    assert all(measures.lie_right(output, STEM)[name] for name in ("O1", "O2"))


def test_points_go_to_the_template_as_in_nitransforms(output):
    path = derivative(output, STEM, f"from-{SPACE}_to-T1w_mode-image_xfm.h5")
    points_mm = read_gifti(derivative(output, STEM, "hemi-L_pial.surf.gii"))[0][::2000]
    theirs_mm = TransformChain.from_filename(path, fmt="itk").map(points_mm)
    np.testing.assert_allclose(move_points(path, points_mm), theirs_mm, atol=0.3)


def test_mne_gets_the_landmarks_of_the_coordsystem(output):
    stated = json.loads((output / f"{STEM}/eeg/{STEM}_space-T1w_coordsystem.json").read_text())
    points_mm = [stated["AnatomicalLandmarkCoordinates"][name] for name in ("LPA", "NAS", "RPA")]
    saved, _ = mne.io.read_fiducials(subjects_dir(output) / f"{STEM}/bem/{STEM}-fiducials.fif")
    expected_mm = apply_affine(world_to_surface(output, STEM), points_mm)
    np.testing.assert_allclose([1000 * point["r"] for point in saved], expected_mm, atol=0.01)


def silent_recording(folder, names):
    """In BrainVision's format, which MNE-BIDS takes without a further package."""
    (folder / "silent.eeg").write_bytes(bytes(2 * len(names) * 100))
    (folder / "silent.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n"
        "[Common Infos]\nCodepage=UTF-8\nDataFile=silent.eeg\n[Marker Infos]\n"
    )
    (folder / "silent.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n"
        "[Common Infos]\nCodepage=UTF-8\nDataFile=silent.eeg\nMarkerFile=silent.vmrk\n"
        "DataFormat=BINARY\n"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels={len(names)}\nSamplingInterval=10000\n"
        "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
        + "".join(f"Ch{number}={name},,1\n" for number, name in enumerate(names, 1))
    )
    return mne.io.read_raw(folder / "silent.vhdr")


def test_mne_bids_puts_a_recordings_channels_on_the_scalp_as_the_docs_say(output, tmp_path):
    names = ["Fp1", "Cz", "T8", "O1", "AFF5h"]
    recording = BIDSPath("demo", task="rest", datatype="eeg", root=tmp_path / "bids")
    write_raw_bids(silent_recording(tmp_path, names), recording)
    ours = BIDSPath("demo", space="CapTrak", datatype="eeg", root=output)
    for suffix, extension in (("electrodes", ".tsv"), ("coordsystem", ".json")):
        shutil.copy(ours.update(suffix=suffix, extension=extension).fpath, recording.directory)
    page = (Path(__file__).parents[2] / "docs/eeg.md").read_text("utf-8")
    script = re.search(r"```python\n(import mne.*?)```", page, re.DOTALL)[1]
    changes = {'"01"': '"demo"', "sub-01": STEM, "BIDS_DIR": recording.root, "OUTPUT_DIR": output}
    for old, new in changes.items():
        script = script.replace(old, str(new))
    exec(script, variables := {})

    montage, to_head = variables["raw"].get_montage().get_positions(), variables["trans"]["trans"]
    assert montage["coord_frame"] == "head"
    in_world_mm = measures.electrodes(output, STEM).loc[names, list("xyz")]
    expected_m = apply_affine(
        to_head, apply_affine(world_to_surface(output, STEM), in_world_mm) / 1000
    )
    np.testing.assert_allclose([montage["ch_pos"][name] for name in names], expected_m, atol=3e-5)
    stated = json.loads(ours.fpath.read_text())["AnatomicalLandmarkCoordinates"]
    signs = np.sign([stated[name] for name in ("LPA", "NAS", "RPA")])
    assert signs.tolist() == [[-1, 0, 0], [0, 1, 0], [1, 0, 0]]


def test_the_spacings_are_ordered_as_physics_has_them(output):
    stored = measures.metrics(output, STEM)
    prefixes = ("strict_", "skull25_", "", "skull80_")
    spacings_mm = [stored[f"{prefix}electrode_spacing_mm"] for prefix in prefixes]
    assert spacings_mm == sorted(set(spacings_mm))
    assert stored["electrodes_needed"] == math.ceil(stored["cap_area_mm2"] / spacings_mm[2] ** 2)
    spectrum, transfer = (
        table(output, f"{x}_spectrum.tsv") for x in ("desc-scalp", "hemi-R_desc-transfer")
    )
    assert spectrum["mode"].tolist() == list(range(900))
    assert (
        spectrum.power[spectrum.cycles_per_cm < 5 / spacings_mm[2]].sum()
        > 0.99 * spectrum.power.sum()
    )
    assert (transfer.degree.tolist(), transfer.gain[0]) == (list(range(1, 41)), 1)


def test_regions_get_electrodes_of_their_own_side_and_lobe(output):
    regions = table(output, "atlas-DK_desc-eeg_regions.tsv").set_index(["hemi", "name"])
    assert len(regions) == 68
    assert regions.electrode_1020["L", "superiortemporal"] == "T7"
    assert regions.electrode_1020["R", "lateraloccipital"] == "O2"
    assert (regions.distance_1005_mm <= regions.distance_1020_mm).all()
    assert regions.sensitivity_uv["L", "precentral"] > regions.sensitivity_uv["L", "entorhinal"]


def test_the_group_takes_the_measures(output):
    (row,) = pd.read_csv(output / "group_eeg.tsv", sep="\t").itertuples()
    assert row.electrode_spacing_mm == measures.metrics(output, STEM)["electrode_spacing_mm"]


def test_the_report_says_when_the_skull_is_doubtful(output):
    (record,) = (record for record in read_records(output, "demo") if record.stage == "eeg")
    section = asdict(record) | {"figures": {}}
    doubt = {"code": "doubtful_head", "message": "", "is_warning": True}
    assert "The skull is doubtful" not in participant_page("demo", [section])
    assert "The skull is doubtful" in participant_page("demo", [section | {"findings": [doubt]}])
