"""The subject folders of public heads, in MNE-Python and beside FreeSurfer's labels."""

import mne
import numpy as np
import pytest
from nibabel.freesurfer import read_morph_data

from benchmarks import handover_measures as measures
from benchmarks.cortex_measures import read_map
from bidsapp.atlas.fsaverage import load_average
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.rays import cast_from_origin

SUBJECT = "sub-aomic"


@pytest.fixture(scope="module")
def script(aomic):
    return measures.run_script(aomic, SUBJECT, coarse=True)


def folds(heads, subject, sources):
    """The convexity at the sources, as if it were their activity."""
    surfaces = measures.subjects_dir(heads) / subject / "surf"
    vertices = [one["vertno"] for one in sources]
    maps = [read_morph_data(surfaces / f"{side}.sulc") for side in ("lh", "rh")]
    values = np.concatenate([one[own] for one, own in zip(maps, vertices, strict=True)])
    return mne.SourceEstimate(values[:, None].astype(float), vertices, 0, 1, subject)


def test_the_docs_script_keeps_every_source_and_finds_a_dipole_again(aomic, script):
    assert measures.dropped_sources(script) == 0
    assert measures.coregistration_error_mm(script) < 5
    assert measures.dipole_error_mm(aomic, SUBJECT, script) < 10


@pytest.mark.parametrize("subject", [SUBJECT, "sub-pair_ses-1", "sub-pair_ses-2"])
def test_no_vertex_that_could_be_a_source_is_outside_the_inner_skull(heads, subject):
    (inner,) = mne.make_bem_model(conductivity=[0.3], **measures.where(heads, subject))
    centre = inner["rr"].mean(axis=0)
    for side in ("lh", "rh"):
        path = measures.subjects_dir(heads) / subject / f"surf/{side}.white"
        white = mne.read_surface(path)[0] / 1000 - centre
        hits = cast_from_origin(Mesh(inner["rr"] - centre, inner["tris"]), white)
        assert (np.linalg.norm(white, axis=1) < hits.distances).all()


def test_a_morph_to_fsaverage5_lays_sulci_on_sulci(aomic, script):
    morphed = script["morph"].apply(folds(aomic, SUBJECT, script["sources"]))
    average = np.concatenate([load_average(hemi).convexity[:2562] for hemi in "LR"])
    assert np.corrcoef(morphed.data[:, 0], average)[0, 1] > 0.7


def test_a_morph_to_another_person_lays_sulci_on_sulci(heads, script):
    other, estimate = "sub-pair_ses-1", folds(heads, SUBJECT, script["sources"])
    targets = [np.arange(0, 140_000, 50)] * 2
    with measures.linked_subjects(heads) as folder:
        morph = mne.compute_source_morph(estimate, SUBJECT, other, folder, spacing=targets)
    theirs = np.concatenate([read_map(heads, other, hemi, "sulc.shape")[::50] for hemi in "LR"])
    assert np.corrcoef(morph.apply(estimate).data[:, 0], theirs)[0, 1] > 0.6


def test_the_talairach_transform_is_near_the_warp(aomic):
    assert measures.talairach_error_mm(aomic, SUBJECT) < 6


def test_aparc_aseg_agrees_with_freesurfers(aomic):
    assert measures.cortical_dice(aomic, SUBJECT) >= 0.78


def test_an_eeg_forward_solution_peaks_above_a_radial_dipole(script):
    solution, model = script["bem"], script["bem"]["surfs"]
    scalp, inner = model[0]["rr"], model[-1]["rr"]
    top = inner[:, 2].argmax()
    near = np.argsort(scalp[:, 2])[-200:]
    info = mne.create_info([str(n) for n in near], 100, "eeg")
    info.set_montage(
        mne.channels.make_dig_montage({str(n): scalp[n] for n in near}, coord_frame="head")
    )
    dipole = {"rr": inner[[top]] - (0, 0, 0.02), "nn": np.array([[0, 0, 1.0]])}
    source = mne.setup_volume_source_space(pos=dipole, verbose="error")
    forward = mne.make_forward_solution(info, None, source, solution, meg=False, verbose="error")
    potentials = forward["sol"]["data"][:, 2]
    assert np.linalg.norm(scalp[near[potentials.argmax()]] - inner[top]) < 0.03
    # Tens to hundreds of volts per ampere-metre, as in spherical models.
    assert 30 < potentials.max() < 600
