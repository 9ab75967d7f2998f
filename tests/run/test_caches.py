import os
from pathlib import Path

import pytest

from bidsapp.errors import UserError
from bidsapp.run import caches


@pytest.fixture(autouse=True)
def image(tmp_path, monkeypatch):
    (tmp_path / "ahead/volume").mkdir(parents=True)
    (tmp_path / "ahead/volume/kernel.nbc").write_text("compiled")
    monkeypatch.setattr(caches, "_COMPILED_AHEAD", tmp_path / "ahead")
    monkeypatch.setattr(os, "environ", {})


def kernel_folder(*folders):
    os.environ.pop("NUMBA_CACHE_DIR", None)
    caches.place_caches(*folders)
    return Path(os.environ["NUMBA_CACHE_DIR"])


def test_the_images_kernels_are_copied_once_and_later_ones_stay(tmp_path):
    (kernel_folder(tmp_path / "work", None) / "later.nbc").touch()
    again = kernel_folder(tmp_path / "work", None)
    assert {path.name for path in again.rglob("*.nbc")} == {"kernel.nbc", "later.nbc"}


def test_an_empty_variable_does_not_mean_the_current_folder(tmp_path):
    os.environ.update(MPLCONFIGDIR="", NUMBA_CACHE_DIR="")
    caches.place_caches(tmp_path / "work", None)
    for variable in ("MPLCONFIGDIR", "NUMBA_CACHE_DIR"):
        assert Path(os.environ[variable]).parent == tmp_path / "work"


def test_a_host_variable_that_names_no_folder_is_replaced(tmp_path):
    os.environ["MPLCONFIGDIR"] = str(tmp_path / "ahead/volume/kernel.nbc/below")
    caches.place_caches(tmp_path / "work", None)
    assert os.environ["MPLCONFIGDIR"] == str(tmp_path / "work/matplotlib")


def test_without_temporary_files_the_output_folder_serves(tmp_path, monkeypatch):
    monkeypatch.setattr(caches, "_temporary_base", lambda: None)
    assert kernel_folder(None, tmp_path / "out").parent == tmp_path / "out/.cache"
    with pytest.raises(UserError, match="Give one with --work-dir"):
        caches.place_caches(None, None)
