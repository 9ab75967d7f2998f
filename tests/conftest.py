import json
import os
import shutil
import subprocess
import sys
import warnings
from collections import defaultdict

import nibabel as nib
import numpy as np
import pytest
from hypothesis import settings
from playwright.sync_api import expect, sync_playwright

from benchmarks.running import DATA
from bidsapp.dataset.writing.simulated import section_files, write_simulated_dataset
from bidsapp.phantoms.head import simulate_head
from bidsapp.phantoms.mosaic import simulate_section
from bidsapp.surface.remesh import even_isosurface
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.grid import Volume, upright_grid
from scripts.public_data import find_faults

# No deadline, because the first example may compile a kernel.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


IN_CI = bool(os.environ.get("CI"))
# The benchmarks run the others too.
HEADS = ("aomic", "brainweb", "child", "ecog", "pair", "stripped", "stroke")
# Each takes minutes, so all its tests stay in one process, and they start first.
COSTLY_FIXTURES = ("aomic", "whole_demo")
SLOW_FIXTURES = {*COSTLY_FIXTURES, "public_data", "head", "browser"}
# These run the command many times.
SLOW_FILES = {
    *("test_annexed_outputs", "test_any_history", "test_faults", "test_output_folder"),
    *("test_group", "test_group_screening", "test_group_statistics", "test_worked_study"),
    *("test_axon_inputs", "test_spectrum_outputs", "test_stored_files"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under `make test`, the other files go whole to whichever process is free."""
    fixtures = defaultdict(set)
    for item in items:
        fixtures[item.path].update(item.fixturenames)

    def group(item):
        costly = (name for name in COSTLY_FIXTURES if name in fixtures[item.path])
        return next(costly, item.path.stem)

    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))
        if SLOW_FIXTURES.intersection(item.fixturenames) or item.path.stem in SLOW_FILES:
            item.add_marker(pytest.mark.slow)
        if "heads" in item.fixturenames:
            item.add_marker(pytest.mark.real)
    items.sort(key=lambda item: [group(item) != name for name in COSTLY_FIXTURES])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where CI has the public scans, no test on them may stand aside."""
    report = yield
    is_skipped = report.skipped and not hasattr(report, "wasxfail")
    if IN_CI and is_skipped and "public_data" in item.fixturenames and DATA.is_dir():
        report.outcome = "failed"
        report.longrepr = f"CI has the public scans, yet this test did not run: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def kopfwerk():
    """Run the command in a process of its own."""

    def run(*arguments):
        command = [sys.executable, "-m", "bidsapp", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    return run


@pytest.fixture(scope="session")
def whole_demo(kopfwerk, tmp_path_factory):
    """A finished demo. Tests must not change it."""
    folder = tmp_path_factory.mktemp("demo")
    finished = kopfwerk("--demo", folder)
    assert finished.returncode == 0, finished.stderr
    (folder / "stdout.txt").write_text(finished.stdout)
    return folder


@pytest.fixture(scope="session")
def demo(whole_demo, kopfwerk, tmp_path_factory):
    """Its first participant alone, which is quicker to copy and to run again."""
    folder = tmp_path_factory.mktemp("first") / "demo"
    others = shutil.ignore_patterns("sub-twice*", "group_*")
    shutil.copytree(whole_demo, folder, ignore=others, copy_function=os.link)
    finished = kopfwerk(folder / "bids", folder / "derivatives", "group")
    assert finished.returncode == 0, finished.stderr
    return folder


@pytest.fixture(scope="session")
def sections(kopfwerk, tmp_path_factory):
    """The quickest study: two small micrographs in `bids`, and their results in `whole`."""
    folder, files = tmp_path_factory.mktemp("sections"), {}
    for seed in (1, 2):
        name = f"sub-{seed}/micr/sub-{seed}_sample-1_BF"
        files |= section_files(name, simulate_section(400, seed=seed))
    write_simulated_dataset(folder / "bids", files)
    finished = kopfwerk(folder / "bids", folder / "whole", "participant", "--nprocs", 1)
    assert finished.returncode == 0, finished.stderr
    return folder


@pytest.fixture(scope="session")
def head():
    """The demo's head, with its truth."""
    return simulate_head()


@pytest.fixture(scope="session")
def public_data():
    """The scans are expected where a variable names them, and in CI beside their parent folder."""
    if not DATA.is_dir():
        is_expected = "KOPFWERK_DATA" in os.environ or (IN_CI and DATA.parent.is_dir())
        stop = pytest.fail if is_expected else pytest.skip
        stop(f"the public scans are not at {DATA}; set KOPFWERK_DATA")
    if faults := find_faults(DATA):
        name, fault = min(faults.items())
        message = f"{name} is {fault}. To list all {len(faults)}: scripts/public_data.py {DATA}"
        if IN_CI:
            pytest.fail(message)
        # With a part of the scans, the tests on that part can still pass.
        warnings.warn(message, stacklevel=1)
    return DATA


@pytest.fixture(scope="session")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        (pytest.fail if IN_CI else pytest.skip)("chromium is not on the PATH")
    # The other test process may hold both cores for a while.
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])


@pytest.fixture
def make_dataset(tmp_path):
    """Write a BIDS folder from paths and their contents: an image, or bytes."""

    def make(files):
        root = tmp_path / "raw data ä"
        root.mkdir(exist_ok=True)
        description = {"Name": "test", "BIDSVersion": "1.11.1"}
        (root / "dataset_description.json").write_text(json.dumps(description))
        for relative, content in files.items():
            path = root / relative
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, bytes):
                path.write_bytes(content)
            else:
                nib.save(content, path)
        return root

    return make


@pytest.fixture(scope="session")
def ball():
    """An even mesh of 8,000 vertices on a sphere of radius 20 about the origin."""
    grid = upright_grid(np.zeros((1, 3)), 1.0, 24.0)
    radius = np.sqrt(sum(grid.coordinate_mm(axis) ** 2 for axis in range(3)))
    mesh = even_isosurface(Volume(20 - radius, grid), 0.0, 8000)
    return mesh.moved_to(20 * unit_rows(mesh.vertices))


@pytest.fixture(scope="session")
def aomic(public_data, kopfwerk, tmp_path_factory):
    """All usual stages on one real head. Tests must not change it."""
    folder = tmp_path_factory.mktemp("aomic")
    finished = kopfwerk(
        public_data / "heads", folder, "participant", "--participant-label", "aomic"
    )
    assert finished.returncode == 0, finished.stderr
    return folder


@pytest.fixture(scope="session")
def heads(aomic, public_data, kopfwerk, tmp_path_factory):
    """With tissue and skull of further heads, and all stages for pair, for `make test-real`."""
    folder = tmp_path_factory.mktemp("heads")
    shutil.copytree(aomic, folder, copy_function=os.link, dirs_exist_ok=True)
    for options in (
        ("--stages", "head", "--participant-label", *HEADS, "--session-label", 1, 2),
        ("--participant-label", "pair", "--session-label", 1, 2),
        ("--stages", "head", "--participant-label", "lesions", "--session-label", 1),
    ):
        finished = kopfwerk(public_data / "heads", folder, "participant", *options)
        assert finished.returncode == 0, finished.stderr
    return folder
