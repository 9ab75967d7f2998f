"""Outputs that DataLad has turned into links to read-only files, which may not be fetched."""

import hashlib
import shutil

import pytest

from bidsapp.cli import main


@pytest.fixture
def annexed(sections, tmp_path):
    output = shutil.copytree(sections / "whole", tmp_path / "out")
    (objects := output / ".git/annex/objects").mkdir(parents=True)
    for path in [path for path in output.rglob("*") if path.is_file()]:
        stored = path.rename(objects / hashlib.sha256(bytes(path)).hexdigest())
        stored.chmod(0o444)
        path.symlink_to(stored)
    return output


def run(sections, output, level, *options):
    return main([str(sections / "bids"), str(output), level, "--nprocs", "1", *options])


def unlinked(output):
    paths = (path for path in output.rglob("*") if path.is_file() and not path.is_symlink())
    return [path for path in paths if path.relative_to(output).parts[0] not in ("logs", ".git")]


def stored(output):
    return {path: path.read_bytes() for path in output.glob(".git/annex/objects/*")}


def test_a_run_resumes_through_links_and_never_writes_into_them(sections, annexed, capsys):
    before = stored(annexed)
    assert run(sections, annexed, "participant") == 0
    assert capsys.readouterr().err.count("already finished") == 2
    assert all(path.name.endswith("_status.json") for path in unlinked(annexed))
    (config := annexed.parent / "config.toml").write_text("[axons]\nrings = 3")
    assert run(sections, annexed, "participant", "--config", str(config)) == 0
    assert any(path.name.endswith("_morph.tsv") for path in unlinked(annexed))
    assert stored(annexed) == before


@pytest.mark.parametrize(
    ("pattern", "level", "code"),
    [
        ("dataset_description.json", "participant", 66),
        ("sub-1/logs/*_record.json", "participant", 66),
        ("sub-1/logs/*_record.json", "group", 66),
        ("sub-1/figures/*", "participant", 66),
        ("sub-1/micr/*_morph.tsv", "participant", 0),
        ("sub-1/micr/*_morph.tsv", "group", 0),
    ],
)
def test_unfetched_outputs_are_named_and_kept(sections, annexed, capsys, pattern, level, code):
    links = list(annexed.glob(pattern))
    for link in links:
        link.resolve().unlink()
    assert run(sections, annexed, level) == code
    assert f"datalad get {annexed}" in capsys.readouterr().err
    assert all(link.is_symlink() for link in [*links, annexed / "sub-1.html"])
