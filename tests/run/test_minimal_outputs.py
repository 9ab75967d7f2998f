"""`--outputs minimal`, beside the whole outputs of the demo."""

import json
import re
import shutil

import pytest

from bidsapp.cli import main

MINIMAL = ("--outputs", "minimal")
T1W = ("--participant-label", "demo", "--modalities", "T1w")
USUAL = ("--stages", "tissue", "cortex", "spectrum", "head")


@pytest.fixture(scope="module")
def minimal(demo, kopfwerk, tmp_path_factory):
    folder = tmp_path_factory.mktemp("minimal")
    finished = kopfwerk(demo / "bids", folder, "participant", *T1W, *MINIMAL)
    assert finished.returncode == 0, finished.stderr
    return folder


@pytest.fixture
def copied(minimal, tmp_path):
    return shutil.copytree(minimal, tmp_path / "out")


@pytest.fixture
def run(demo):
    def run(folder, *options, level="participant"):
        return main([str(demo / "bids"), str(folder), level, *T1W, *map(str, options)])

    return run


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {str(x.relative_to(folder)): x.read_bytes() for x in paths if x.suffix != ".log"}


def pictures(folder):
    return set(
        re.findall(r"data:image/webp;base64,[\w+/=]+", (folder / "sub-demo.html").read_text())
    )


def test_what_is_kept_equals_the_whole_outputs(minimal, demo):
    kept, whole = files(minimal), files(demo / "derivatives")
    results = [name for name in kept if name.startswith("sub-demo/anat/")]
    # The subject folder, which is not made, is the one reader of this table.
    source = b',\n    "bids::sub-demo/anat/sub-demo_atlas-aseg_morph.tsv"'
    assert [x for x in results if kept[x] != whole[x].replace(source, b"")] == []
    assert "sub-demo/anat/sub-demo_atlas-DK_morph.tsv" in results
    assert kept["ATLAS_TERMS.txt"] == whole["ATLAS_TERMS.txt"]
    assert not [name for name in kept if name.endswith((".surf.gii", ".webp", ".mgz"))]
    # The demo's FLAIR adds a table of lesions, and a log is not counted.
    assert len([name for name in kept if "WMH" not in name]) < 41
    assert len(pictures(minimal)) > 15
    assert pictures(minimal) <= pictures(demo / "derivatives")


def test_a_second_run_changes_nothing_and_the_report_keeps_its_pictures(minimal, copied, run):
    assert run(copied, *MINIMAL) == 0
    assert files(copied) == files(minimal)
    (copied / "sub-demo.html").unlink()
    assert run(copied, "--reports-only") == 0
    assert pictures(copied) == pictures(minimal)


def test_the_group_level_finds_all_that_it_needs(copied, demo, run, tmp_path):
    whole = shutil.copytree(demo / "derivatives", tmp_path / "whole")
    for folder in (copied, whole):
        assert run(folder, *USUAL, "--atlas", "Yeo7", level="group") == 0
    for name in ("T1w", "cortex", "head", "DK", "aseg", "spectra", "atlas-Yeo7"):
        table = f"group_{name}.tsv"
        assert (copied / table).read_text() == (whole / table).read_text()
    assert "data:image/webp" in (copied / "group.html").read_text()
    records = (json.loads(path.read_text()) for path in copied.glob("*/logs/*_record.json"))
    spare = " ".join(name for record in records for name in record["spare"])
    assert not re.search("res-[24]|desc-smoothed_thickness[.]", spare)


def test_the_group_level_says_what_was_not_kept(copied, run):
    assert run(copied, "--export-fmriprep", level="group") == 0
    assert "was processed with --outputs minimal" in (copied / "group.html").read_text()
    assert not list(copied.glob("sourcedata/fmriprep/sub-*/*/*"))


def test_inputs_that_were_not_kept_are_made_again(minimal, copied, run, capsys):
    (copied / "sub-demo/anat/sub-demo_desc-head_metrics.json").unlink()
    assert run(copied, *MINIMAL) == 0
    assert re.findall(r"demo (\w+): finished in", capsys.readouterr().err) == ["tissue", "head"]
    before, after = files(minimal), files(copied)
    assert after.keys() == before.keys()
    assert all(after[name] == before[name] for name in before if "/anat/" in name or ".zip" in name)


def test_minimal_outputs_do_not_pass_for_whole_ones(minimal, copied, run, capsys):
    assert run(minimal, "--dry-run") == 0
    assert capsys.readouterr().out.count("would run again") == 4
    next(copied.glob("*/figures/*.zip")).unlink()
    assert run(copied, "--dry-run", *MINIMAL) == 0
    assert capsys.readouterr().out.count("would run again") == 4


def test_whole_outputs_lose_nothing_to_a_minimal_run(demo, run, tmp_path):
    whole = shutil.copytree(demo / "derivatives", tmp_path / "whole")
    before = files(whole).keys()
    assert run(whole, *MINIMAL) == 0
    assert files(whole).keys() == before
