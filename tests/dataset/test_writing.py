import errno
import json
import os
from pathlib import PurePosixPath

import pytest

from bidsapp.dataset.records import remove_leftovers
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import json_text, tsv_text
from bidsapp.dataset.writing.atomic import write_atomically
from bidsapp.dataset.writing.output_folder import check_output, describe_output
from bidsapp.dataset.writing.simulated import write_simulated_dataset
from bidsapp.errors import UserError


def test_a_full_disk_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_atomically(tmp_path / "result", "old")
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(UserError, match="No space left"):
        write_atomically(tmp_path / "result", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_missing_values_are_null_and_na():
    assert json.loads(json_text({"a": [float("nan")]})) == {"a": [None]}
    assert tsv_text("abc", [{"a": float("nan"), "b": True}]) == "a\tb\tc\nn/a\ttrue\tn/a\n"


@pytest.mark.parametrize("inside", [".", "sub-01/out"])
def test_output_never_mixes_with_raw_data(make_dataset, inside):
    raw = make_dataset({})
    with pytest.raises(UserError, match="would mix results"):
        check_output(raw / inside, raw)


def test_another_dataset_is_not_overwritten(make_dataset, tmp_path):
    with pytest.raises(UserError, match="did not write"):
        check_output(make_dataset({}), tmp_path / "elsewhere")
    with pytest.raises(UserError, match="already holds other files"):
        write_simulated_dataset(make_dataset({}), {})


def test_own_lines_in_bidsignore_stay(make_dataset):
    raw = make_dataset({"derivatives/kopfwerk/.bidsignore": b"notes.txt\n"})
    describe_output(raw / "derivatives/kopfwerk", {"raw": raw}, ())
    assert {"notes.txt", "*.html"} <= set(
        (raw / "derivatives/kopfwerk/.bidsignore").read_text().split()
    )


def test_a_file_that_a_sibling_scan_is_writing_is_no_leftover(tmp_path):
    (logs := tmp_path / "sub-1/logs").mkdir(parents=True)
    left, in_use = (logs / f".sub-1_desc-{x}_record.json.0.partial" for x in ("tissue", "fibres"))
    for path, written in ((left, 100), (in_use, 300)):
        path.mkdir()
        os.utime(path, (written, written))
    scan = Scan(tmp_path, PurePosixPath("sub-1/anat/sub-1_T1w.nii"))
    remove_leftovers(tmp_path, scan, before=200)
    assert list(logs.iterdir()) == [in_use]
