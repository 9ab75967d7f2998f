import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

SCRIPT = """
import sys
import bidsapp.cli
from bidsapp.atlas.sources import read_warp
assert bidsapp.cli.__file__.startswith(sys.argv[1])
assert read_warp("aseg").displacement_mm.any()
sys.exit(bidsapp.cli.main(["bids", "derivatives", "participant", "--reports-only"]))
"""


def test_wheel_works_outside_the_checkout(demo, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    study = shutil.copytree(demo, tmp_path / "study")
    (study / "derivatives/sub-demo.html").unlink()

    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    subprocess.run(
        [sys.executable, "-c", SCRIPT, tmp_path / "site"], cwd=study, env=environment, check=True
    )

    page = "derivatives/sub-demo.html"
    assert (study / page).read_text() == (demo / page).read_text()
