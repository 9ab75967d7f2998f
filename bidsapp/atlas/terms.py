"""The terms that go with the parts of others' atlases in an output."""

from functools import cache
from pathlib import Path

TERMS_FILE = "ATLAS_TERMS.txt"

_PREFACE = """Kopfwerk's results of MRI hold parts of the atlases below, in modified form. Their
terms demand that every copy has these notices. Keep this file with whatever you pass on.

The labels of the deep structures also rest on the Harvard-Oxford atlases of the Harvard Center
for Morphometric Analysis (CC BY-SA 4.0), of which no copy is here.
"""
# Each text in LICENSES, and where an output holds what it covers
_COVERED = {
    "LicenseRef-FreeSurfer.txt": "FreeSurfer: fsaverage5's surfaces and maps, and the regions,\n"
    "names and colours of the Desikan-Killiany and aseg atlases",
    "MIT-CBIG.txt": "The parcellations of Schaefer et al. 2018 and Yeo et al. 2011",
    "LicenseRef-HCP-Pipelines.txt": "The fsLR 32k mesh: the cortex's vertices in the CIFTI files",
    "LicenseRef-ICBM152.txt": "The ICBM 152 templates: fsaverage5/mri/brain.mgz, and the\n"
    "template in the reports' pictures",
}


@cache
def terms_text() -> str:
    package = Path(__file__).parents[1]
    # The wheel has the folder inside the package, and a checkout beside it.
    folder = next(filter(Path.is_dir, (package / "LICENSES", package.parent / "LICENSES")))
    rule = "=" * 79
    return _PREFACE + "".join(
        f"\n{rule}\n{covered}\n{rule}\n\n{(folder / name).read_text('utf-8')}"
        for name, covered in _COVERED.items()
    )
