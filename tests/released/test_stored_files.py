"""What users stored with a release opens in this one.

0.4.0.tar.xz is the work of commit 05f6fbe on simulated scans: the demo's, and six small sections.
It ran with the config.toml inside, and at the group level with --model "group + age". To keep it
small, only sub-1 has its images and pictures. 0.8.0.tar.xz is the same from commit ec9023d, with a
seventh section that --exclude left out. Add an archive for each release, and change none.
"""

import json
import os
import re
import tarfile
import time
import tomllib
from dataclasses import asdict
from pathlib import Path

import pytest

from benchmarks.group import read_table
from bidsapp import __version__
from bidsapp.cli import main
from bidsapp.dataset.records import read_records
from bidsapp.run.launch import load_settings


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


def is_within(stored, read):
    """Reading may add keys at any depth, and changes nothing else."""
    if isinstance(stored, dict):
        return all(key in read and is_within(value, read[key]) for key, value in stored.items())
    if isinstance(stored, list):
        return len(stored) == len(read) and all(map(is_within, stored, read))
    return stored == read


def test_every_parameter_keeps_its_value(study):
    settings = load_settings(study / "config.toml")
    for name, table in tomllib.loads((study / "config.toml").read_text()).items():
        assert table.items() <= asdict(settings[name]).items()


def test_every_record_is_read_whole_and_makes_a_report(study):
    paths = sorted(study.glob("out/sub-demo/logs/*_record.json"))
    records = read_records(study / "out", "demo")
    assert len(records) >= 6
    for path, record in zip(paths, records, strict=True):
        assert is_within(json.loads(path.read_text()), asdict(record))
    assert run(study, "participant", "--reports-only") == 0
    page = (study / "out/sub-demo.html").read_text()
    paragraphs = re.findall(r'class="methods">(.*?)</p>', page)
    assert len(paragraphs) == len(records)
    assert all(f"Kopfwerk {records[0].version}" in paragraph for paragraph in paragraphs)
    assert f"Kopfwerk {__version__}" not in page.partition("<main>")[2]


def test_without_a_flair_an_earlier_lesion_volume_is_that_of_the_dark_spots(study):
    (tissue,) = (x for x in read_records(study / "out", "demo") if x.stage == "tissue")
    expected = None if "FLAIR" in tissue.contrasts else tissue.metrics["wmh_ml"]
    assert tissue.metrics["wm_hypointensities_ml"] == expected


def test_the_group_level_gives_the_same_tables_and_statistics(study):
    before = {path: read_table(path) for path in study.glob("out/group_*.tsv")}
    statistics = (study / "out/group_statistics.tsv").read_bytes()
    assert run(study, "group", "--model", "group + age") == 0
    tests = {x["measure"]: x for x in read_table(study / "out/group_statistics.tsv")}
    # Errors are robust now, and lengths are tested per area, which is the same in all sections.
    for old in before.pop(study / "out/group_statistics.tsv"):
        assert float(tests[old["measure"]]["effect_sd"]) == pytest.approx(float(old["effect_sd"]))
    for path, rows in before.items():
        for old, new in zip(rows, read_table(path), strict=True):
            old.pop("protocol", None)  # It names more than it did.
            # Without a FLAIR, these were the T1w's dark spots.
            if "wmh_ml" in old and "FLAIR" not in old.get("contrasts", ""):
                old |= {"wmh_ml": "n/a", "wm_hypointensities_ml": old["wmh_ml"]}
            assert (old.pop("left_out_because", "n/a") == "n/a") == (
                new.get("left_out_because", "n/a") == "n/a"
            )
            assert old.pop("protocol", "") in new.get("protocol", "").replace(",", "")
            assert old.items() <= new.items(), path.name
    stored = study.glob("out/group_models/*/group_statistics.tsv")
    assert statistics in [path.read_bytes() for path in stored]
    assert not (study / "out/sourcedata/kept").exists()


def test_a_changed_image_is_noticed(study):
    assert run(study, "group") == 0
    image = next(study.glob("bids/sub-1/micr/*.tif"))
    image.write_bytes(image.read_bytes() + bytes(8))
    assert run(study, "group") == 0
    assert read_table(study / "out/group_axons.tsv")[0]["status"] == "outdated"


def test_a_second_dataset_is_refused(study):
    image = next(study.glob("bids/sub-1/micr/*.tif"))
    image.write_bytes(image.read_bytes() + bytes(8))
    assert run(study, "participant") == 73


def test_a_file_that_was_edited_since_is_kept(study):
    path = next(study.glob("out/sub-1/micr/*_desc-fourier_morph.tsv"))
    path.write_text("edited")
    os.utime(path, (time.time() + 60,) * 2)
    assert run(study, "participant", "--participant-label", "1") == 0
    kept = (path for path in study.glob("out/sourcedata/kept/**/*") if path.is_file())
    assert [path.read_text() for path in kept] == ["edited"]


def test_a_new_run_writes_every_file_key_and_column_again(study):
    def contents():
        keys = {path.name: set() for path in study.glob("out/sub-1/*/*")}
        for path in study.glob("out/sub-1/*/*.json"):
            keys[path.name] = set(json.loads(path.read_text()))
        for path in study.glob("out/sub-1/*/*.tsv"):
            keys[path.name] = set(path.read_text().partition("\n")[0].split("\t"))
        return keys

    before = contents()
    assert run(study, "participant", "--participant-label", "1") == 0
    assert read_records(study / "out", "1")[0].version == __version__
    after = contents()
    assert all(keys <= after[name] for name, keys in before.items())
