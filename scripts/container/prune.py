"""Take the data that Kopfwerk never reads out of the image, and list the terms of what stays.

Usage, with the image's Python: prune.py SITE_PACKAGES LICENCE_FOLDER
"""

import csv
import re
import shutil
import sys
from collections.abc import Iterator
from importlib.metadata import Distribution, distributions
from pathlib import Path

from bidsapp.atlas.files import listed_files

# Folders with scans and photographs whose terms nobody states, and the files that stay in them.
# DIPY reads its spheres when it is imported, and scikit-image its stubs.
_SAMPLES = {
    "dipy/data/files": ("repulsion*.npz", "evenly_distributed_sphere_*.npz"),
    "matplotlib/mpl-data/sample_data": (),
    "skimage/data": ("*.py", "*.pyi", "__pycache__/*"),
}
_COMPILED_ALREADY = (".cpp", ".pyx", ".pxd", ".a")
_LICENCE_NAME = re.compile(r"licen[cs]e|copying|notice", re.IGNORECASE)
# Some packages put their whole licence into the field for its name.
_LONGEST_NAME = 40


def prune(site: Path) -> None:
    """Of the atlas packages, not even the code stays: nothing imports it."""
    atlases = [site / file.path for file in listed_files().values() if file.read_by == "runs"]
    for package in {path.partition("/")[0] for path in listed_files()}:
        _keep_only(site / package, set(atlases))
    for name, patterns in _SAMPLES.items():
        _keep_only(
            site / name, {path for pattern in patterns for path in (site / name).glob(pattern)}
        )
    for folder in sorted([*site.rglob("tests"), *site.glob("*/test")]):
        # numpy imports from its own tests.
        if folder.is_dir() and not folder.is_relative_to(site / "numpy"):
            shutil.rmtree(folder)
    for path in [path for path in site.rglob("*") if path.suffix in _COMPILED_ALREADY]:
        path.unlink()


def _keep_only(folder: Path, kept: set[Path]) -> None:
    for path in sorted(folder.rglob("*"), reverse=True):
        if not path.is_dir() and path not in kept:
            path.unlink()
        elif path.is_dir() and not any(path.iterdir()):
            path.rmdir()


def list_terms(site: Path, table: Path) -> None:
    """Refuses a package whose licence text would not be in the image."""
    rows = [("package", "version", "licence", "texts")]
    for package in sorted(
        distributions(path=[str(site)]), key=lambda package: package.name.lower()
    ):
        if not (texts := sorted(_licence_texts(package))):
            sys.exit(f"{package.name} comes without its licence text, so it cannot be shipped.")
        rows.append((package.name, package.version, _licence_name(package), " ".join(texts)))
    with table.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter="\t", lineterminator="\n").writerows(rows)


def _licence_texts(package: Distribution) -> Iterator[str]:
    for file in package.files or ():
        path = Path(str(file.locate()))
        if _LICENCE_NAME.search(str(file)) and path.is_file() and ".py" not in path.suffix:
            yield str(path)


def _licence_name(package: Distribution) -> str:
    facts = package.metadata
    classes = [
        classifier
        for classifier in facts.get_all("Classifier", [])
        if classifier.startswith("License ::")
    ]
    names = [
        *facts.get_all("License-Expression", []),
        *(text for text in facts.get_all("License", []) if len(text) <= _LONGEST_NAME),
        "; ".join(classifier.split(" :: ")[-1] for classifier in classes) or "see the texts",
    ]
    return str(names[0])


if __name__ == "__main__":
    site_packages, licences = map(Path, sys.argv[1:])
    prune(site_packages)
    list_terms(site_packages, licences / "packages.tsv")
