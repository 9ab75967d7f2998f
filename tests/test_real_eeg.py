"""The eeg stage on public heads."""

import os
import shutil

import mne
import numpy as np
import pytest

from benchmarks import eeg_measures as measures
from benchmarks.cortex_measures import read_gifti
from benchmarks.running import derivative, run_kopfwerk

STEM = "sub-aomic"


@pytest.fixture(scope="module")
def output(aomic, public_data, tmp_path_factory):
    """A view of the finished head. Files are replaced by renaming, so the links keep theirs."""
    folder = tmp_path_factory.mktemp("eeg") / "out"
    shutil.copytree(aomic, folder, copy_function=os.link)
    run_kopfwerk(
        public_data / "heads", folder, "aomic", stage="eeg", config='eeg.lead_field = "free"'
    )
    return folder


def test_electrodes_lie_over_the_cortex_that_they_are_named_for(output):
    cap = measures.electrodes(output, STEM)
    assert sum(measures.lie_right(output, STEM).values()) >= 3
    # The average head's electrodes, against our cortex beneath them in MNI space
    average_m = mne.channels.make_standard_montage("fsaverage_1020").get_positions()["ch_pos"]
    for name, row in cap.query("system == '10-20'").iterrows():
        away_mm = np.linalg.norm(1000 * average_m[name] - (row.mni_x, row.mni_y, row.mni_z))
        assert 10 < away_mm < 30


def test_the_defaced_nasion_is_the_only_doubt(output):
    stored = measures.metrics(output, STEM)
    assert stored["warning_codes"] == ["landmark_estimated"]
    assert stored["landmarks"] == dict.fromkeys(("LPA", "RPA", "INI"), "scalp") | {
        "NAS": "average head"
    }


def test_the_spacing_is_an_adults(output):
    assert 25 < measures.metrics(output, STEM)["electrode_spacing_mm"] < 42


def test_the_solution_is_mnes_on_the_same_coarse_meshes(output):
    mne.set_log_level("warning")
    comparison, _, _ = measures.against_mne(output, STEM, ico=3)
    assert np.median(comparison.differences) < 0.02
    assert np.median(comparison.ratios) == pytest.approx(1, abs=0.03)


def test_the_lead_field_gives_the_map_of_sensitivity(output):
    stored = np.load(derivative(output, STEM, "desc-eeg_leadfield.npz"))
    assert stored["electrodes"].tolist() == measures.electrodes(output, STEM).index.tolist()
    is_left = stored["hemi"] == "L"
    volts = 10e-9 * np.einsum("esc,sc->es", stored["gain"], stored["normal"])[:, is_left]
    path = derivative(output, STEM, "hemi-L_space-fsaverage5_sensitivity.shape.gii")
    ratios = 1e6 * np.sqrt((volts**2).mean(axis=0)) / read_gifti(path)[0][stored["vertex"][is_left]]
    assert np.percentile(ratios, (5, 95)) == pytest.approx(1, abs=0.15)
    outermost = stored["position_mm"][:, 0].argmin()
    assert stored["gain"][stored["electrodes"] == "T7", outermost, 0] < 0
