"""Let the releases of sMRIPrep behind fMRIPrep 23.2 to 25.2 collect an export.

    python scripts/check_fmriprep.py OUTPUT_DIR/sourcedata/fmriprep 01

pip installs each into a temporary folder, without its dependencies. The participant must have one
session in the export.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from bidsapp.atlas import SPACE

# By fMRIPrep's release, the least that it asks for
_RELEASES = {
    "23.2": ("smriprep==0.13.2", "niworkflows==1.10.0"),
    "24.1.1": ("smriprep==0.16.0", "niworkflows==1.11.0"),
    "25.0": ("smriprep==0.17.0", "niworkflows==1.12.2"),
    "25.1": ("smriprep==0.18.0", "niworkflows==1.12.2"),
    "25.2": ("smriprep==0.19.5", "niworkflows==1.14.5"),
}
_ALSO_IMPORTED = ("nipype", "traits", "looseversion", "simplejson", "importlib_resources")
_COLLECT = """
import json, sys
from smriprep.utils.bids import collect_derivatives
print(json.dumps(collect_derivatives(sys.argv[1], sys.argv[2], [sys.argv[3]])))
"""


def collect(packages: tuple[str, ...], export: Path, label: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as site:
        install = ["-m", "pip", "install", "-q", "--no-deps", "--no-compile", "--target", site]
        subprocess.run([sys.executable, *install, *packages, *_ALSO_IMPORTED], check=True)
        printed = subprocess.check_output(
            [sys.executable, "-c", _COLLECT, export, label, SPACE],
            env=os.environ | {"PYTHONPATH": site, "NO_ET": "1"},
        )
    return dict(json.loads(printed.splitlines()[-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export", type=Path)
    parser.add_argument("label", help="a participant, without sub-")
    arguments, failed = parser.parse_args(), []
    for release, packages in _RELEASES.items():
        cache = collect(packages, arguments.export.absolute(), arguments.label)
        tissues = re.findall(r"label-([A-Z]+)_probseg", str(cache["t1w_tpms"]))
        warps = [cache["transforms"][SPACE][way] for way in ("forward", "reverse")]
        singles = [*warps, *(cache[f"t1w_{key}"] for key in ("preproc", "mask", "dseg"))]
        print(f"fMRIPrep {release}, {packages[0]}: {', '.join(tissues)}; {', '.join(cache)}")
        if tissues != ["GM", "WM", "CSF"] or not all(isinstance(path, str) for path in singles):
            failed.append(release)
    if failed:
        sys.exit(f"The export is misread by fMRIPrep {', '.join(failed)}.")


if __name__ == "__main__":
    main()
