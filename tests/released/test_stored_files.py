"""What users stored with a release opens in this one.

0.4.0.tar.xz is the work of commit 05f6fbe on simulated scans: the demo's, and six small sections.
It ran with the config.toml inside, and at the group level with --model "group + age". To keep it
small, only sub-1 has its images and pictures. Add an archive for each release, and change none.
"""

import json
import tarfile
import tomllib
from dataclasses import asdict
from pathlib import Path

import pytest

from benchmarks.group import read_table
from bidsapp import __version__
from bidsapp.cli import main
from bidsapp.dataset.records import read_records
from bidsapp.workflow.config import load_settings


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.tar.xz")), ids=lambda path: path.name)
def study(request, tmp_path):
    with tarfile.open(request.param) as archive:
        for member in archive:
            (path := tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(archive.extractfile(member).read())
    return tmp_path


def run(study, level, *options):
    folders = [study / "bids", study / "out", level, "--config", study / "config.toml"]
    return main([*map(str, folders), "--nprocs", "1", *options])


def test_every_parameter_keeps_its_value(study):
    settings = load_settings(study / "config.toml")
    for name, table in tomllib.loads((study / "config.toml").read_text()).items():
        assert table.items() <= asdict(settings[name]).items()


def test_every_record_is_read_whole_and_makes_a_report(study):
    paths = sorted(study.glob("out/sub-demo/logs/*_record.json"))
    records = read_records(study / "out", "demo")
    assert len(records) == 6
    for path, record in zip(paths, records, strict=True):
        assert json.loads(path.read_text()).items() <= asdict(record).items()
    assert run(study, "participant", "--reports-only") == 0
    page = (study / "out/sub-demo.html").read_text()
    assert page.count('class="methods"') == 6
    assert f"Kopfwerk {__version__}" not in page.partition("<main>")[2]


def test_the_group_level_gives_the_same_tables_and_statistics(study):
    before = {path: read_table(path) for path in study.glob("out/group_*.tsv")}
    statistics = (study / "out/group_statistics.tsv").read_bytes()
    assert run(study, "group", "--model", "group + age") == 0
    for path, rows in before.items():
        for old, new in zip(rows, read_table(path), strict=True):
            # Permutations are drawn otherwise, and here are so few that all are tried.
            old.pop("p_fwe", None)
            if "wmh_ml" in old:  # There is no FLAIR, so these are the T1w's dark spots.
                old |= {"wmh_ml": "n/a", "wm_hypointensities_ml": old["wmh_ml"]}
            assert old.items() <= new.items(), path.name
    (kept,) = study.glob("out/group_models/earlier_*/group_statistics.tsv")
    assert kept.read_bytes() == statistics


def test_a_new_run_writes_every_file_key_and_column_again(study):
    def contents():
        found = {path.name: set() for path in study.glob("out/sub-1/*/*")}
        for path in study.glob("out/sub-1/*/*.json"):
            found[path.name] = set(json.loads(path.read_text()))
        for path in study.glob("out/sub-1/*/*.tsv"):
            found[path.name] = set(path.read_text().partition("\n")[0].split("\t"))
        return found

    before = contents()
    assert run(study, "participant", "--participant-label", "1") == 0
    assert read_records(study / "out", "1")[0].version == __version__
    after = contents()
    assert all(keys <= after[name] for name, keys in before.items())
