"""Options that a later run omits, and folders and files that it must leave alone."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from bidsapp.cli import main
from bidsapp.dataset.records import read_records
from bidsapp.stages import fibres, subject_folder, tissue
from bidsapp.stages.declaration import Outcome, Share
from bidsapp.stages.registry import STAGES
from bidsapp.stages.subject_folder.common import SubjectFolder
from bidsapp.stages.subject_folder.head_part import write_head
from bidsapp.volume.grid import Grid, Volume
from tests.small_study import run_in_this_process

IMAGE = nib.Nifti1Image(np.ones((40, 40, 40), np.float32), np.diag([4.0, 4, 4, 1]))
T1W = "sub-1/anat/sub-1_T1w.nii"


@pytest.fixture
def computed(monkeypatch):
    """Stand-ins take the stages' place, and list their jobs here."""
    run_in_this_process(monkeypatch)
    monkeypatch.setattr("bidsapp.run.reporting.write_report", lambda *_: None)
    monkeypatch.setattr("bidsapp.run.execution.describe_methods", lambda _: ("", []))
    jobs = []

    def run(job):
        jobs.append(job)
        if job.stage.name == "head":
            ball = np.linalg.norm(np.indices((40,) * 3) - 20, axis=0) < 15
            head = Volume(ball, Grid(ball.shape, np.eye(4)))
            folder = SubjectFolder(job, Volume(ball.astype(np.float32), head.grid), 2 * ball)
            if not folder.refusal():
                write_head(folder, {}, head)
                folder.write(subject_folder.BEM, ["inner_skull"], f"{job.settings}")
        elif job.stage.name == "fibres":
            job.writer.file(fibres.MASK, b"mask")
        details = {tissue.TEMPLATE_TO_WORLD.key: np.eye(4).tolist()}
        shares = dict.fromkeys(
            job.members * job.stage.is_longitudinal, Share(findings=[], metrics={})
        )
        return Outcome(findings=[], metrics={}, pictures={}, details=details, shares=shares)

    for stage in STAGES.values():
        monkeypatch.setattr(
            f"bidsapp.stages.{stage.name}.steps.STEPS", replace(stage.load(), run=run)
        )
    return jobs


def run(root, *options, stage="head"):
    arguments = root, root.parent / "out", "participant", "--nprocs", 1, "--stages", stage
    return main(list(map(str, (*arguments, *options))))


@pytest.mark.parametrize(
    "options",
    [
        ["--output-spaces", "rigid"],
        ["--ignore", "flair", "pdw"],
        ["--ignore", "t1w"],
        ["--bids-filter-file", "filter.json"],
        ["--anat-derivatives", "given"],
        ["--reference-labels", "given"],
    ],
)
def test_a_run_without_the_option_computes_nothing(make_dataset, computed, monkeypatch, options):
    others = (T1W.replace("T1w", name) for name in ("FLAIR", "PDw", "acq-b_PDw"))
    root = make_dataset({name: IMAGE.slicer[n:] for n, name in enumerate([T1W, *others])})
    monkeypatch.chdir(root.parent)
    (root.parent / "filter.json").write_text('{"pdw": {"acquisition": "b"}}')
    (root.parent / "given/sub-1/anat").mkdir(parents=True)
    nib.save(IMAGE, root.parent / "given/sub-1/anat/sub-1_dseg.nii")
    stage = "tissue" if "t1w" in options else "head"
    assert run(root, *options, stage=stage) == 0
    computed.clear()
    assert (run(root, stage=stage), computed) == (0, [])
    assert main([str(root), "out", "participant", "--dry-run", "--stages", stage]) == 0
    assert run(root, "--forget-options", stage=stage) == 0
    assert computed


def test_a_corrected_result_is_not_replaced_without_its_correction(make_dataset, computed, capsys):
    root = make_dataset({T1W: IMAGE})
    (given := root.parent / "given/sub-1/anat").mkdir(parents=True)
    nib.save(IMAGE, given / "sub-1_desc-brain_mask.nii")
    assert run(root, "--anat-derivatives", given.parents[1]) == 0
    before = read_records(root.parent / "out", "1")
    assert "bids:anat-derivatives:sub-1/anat/sub-1_desc-brain_mask.nii" in before[1].inputs
    assert run(root, "--output-spaces", "rigid") == 64
    assert "made with --anat-derivatives" in capsys.readouterr().err
    assert read_records(root.parent / "out", "1") == before


def test_some_sessions_do_not_replace_the_change_over_all(make_dataset, computed):
    root = make_dataset({f"sub-1/ses-{n}/anat/sub-1_ses-{n}_T1w.nii": IMAGE for n in "123"})
    assert run(root, stage="change") == 0
    computed.clear()
    assert (run(root, "--session-label", 1, 2, stage="change"), computed) == (0, [])


def test_a_missing_bval_file_deletes_nothing(make_dataset, computed):
    directions = np.random.default_rng(0).normal(size=(3, 12))
    bvec = "\n".join(
        " ".join(map(str, [0, *x])) for x in directions / np.linalg.norm(directions, axis=0)
    )
    series = nib.Nifti1Image(np.ones((40, 40, 40, 13), np.float32), IMAGE.affine)
    files = {".nii": series, ".bval": b"0" + b" 1000" * 12, ".bvec": bvec.encode()}
    root = make_dataset({f"sub-1/dwi/sub-1_dwi{key}": content for key, content in files.items()})
    assert run(root, stage="fibres") == 0
    (root / "sub-1/dwi/sub-1_dwi.bval").rename(root / "bval")
    assert run(root, stage="fibres") == 0
    assert (root.parent / "out/sub-1/dwi/sub-1_desc-brain_mask.nii.gz").read_bytes() == b"mask"
    (root / "bval").rename(root / "sub-1/dwi/sub-1_dwi.bval")
    assert (run(root, stage="fibres"), len(computed)) == (0, 1)
    assert read_records(root.parent / "out", "1")[0].status == "done"


@pytest.mark.parametrize("linked", [None, "sourcedata/freesurfer", "sourcedata/freesurfer/sub-1"])
@pytest.mark.parametrize("outputs", ["all", "minimal"])
def test_a_freesurfer_subject_without_its_log_stays_whole(make_dataset, computed, linked, outputs):
    root = make_dataset({T1W: IMAGE})
    subject = root.parent / "out/sourcedata/freesurfer/sub-1"
    names = ["mri/T1.mgz", "surf/lh.white", "stats/aseg.stats"]
    for name in names:
        (subject / name).parent.mkdir(parents=True)
        (subject / name).write_text(name)
    if linked:
        link = root.parent / "out" / linked
        link.symlink_to(link.rename(root.parent / "theirs"))
    assert run(root, "--outputs", outputs) == 0
    assert sorted(path.read_text() for path in subject.glob("*/*")) == sorted(names)


def test_an_edited_surface_stays_until_a_new_one_is_made_and_is_then_kept(make_dataset, computed):
    root = make_dataset({T1W: IMAGE})
    assert run(root) == 0
    surface = root.parent / "out/sourcedata/freesurfer/sub-1/bem/inner_skull.surf"
    surface.write_text("edited")
    assert (run(root), surface.read_text()) == (0, "edited")
    (config := root.parent / "config.toml").write_text("[head]\nminimum_gap_mm = 2")
    assert run(root, "--config", config) == 0
    kept = (path for path in root.parent.glob("out/sourcedata/kept/**/*") if path.is_file())
    assert [(path.name, path.read_text()) for path in kept] == [(surface.name, "edited")]
