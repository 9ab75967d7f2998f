"""Find a scan's files in a derivative dataset that the user hands in, and its session's images."""

from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath

from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.names import NIFTI, parse_name
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError

TISSUES = ("GM", "WM", "CSF")
_LABEL_SUFFIXES = ("dseg", "mask", "probseg", "defacemask", "roi")
# What a derivative adds to its source's name
_ADDED = ("space", "desc", "label", "atlas", "seg", "res")
_NATIVE_SPACES = (None, "T1w", "orig", "anat")
_ASEGS = ("aseg", "aparcaseg")


def find_repairs(scan: Scan, around: Surroundings) -> list[Scan]:
    """Find a scan's brain mask and segmentations, and the tables that name their labels."""
    repairs = [file for file in _derived_from(scan, around) if kind_of(file)]
    kinds = [kind_of(file) for file in repairs]
    if twins := [file for file in repairs if kinds.count(kind_of(file)) > 1]:
        names = " and ".join(file.relative.name for file in twins[:2])
        message = f"{twins[0].path.parent} has both {names}. Leave only the one that is to be used."
        raise UserError(message, ExitCode.BAD_DATA)
    tables = (names_table(file) for file in repairs if kind_of(file) == "tissues")
    return [*repairs, *filter(None, tables)]


def find_reference(scan: Scan, around: Surroundings) -> list[Scan]:
    """Find a scan's segmentations and their tables, without the brain mask."""
    return [file for file in find_repairs(scan, around) if kind_of(file) != "mask"]


def overlooked(scan: Scan, around: Surroundings) -> list[str]:
    """If a scan gets no repair, list the images in its place that are not another scan's."""
    if around.source is None or find_repairs(scan, around):
        return []
    others = {parse_name(path).stem("desc") for path in around.everything} - {scan.stem}
    folders = {around.source / folder for folder in (scan.folder, *scan.folder.parents[:-1])}
    paths = (path for folder in folders for path in folder.glob("[!.]*"))
    images = (path.name for path in paths if path.name.endswith((*NIFTI, ".mgz")))
    return sorted(name for name in images if parse_name(name).stem(*_ADDED) not in others)


def kind_of(file: Scan) -> str | None:
    """Classify a file: "mask", a tissue for its fraction, "tissues" for labels, or "aseg"."""
    name = file.name
    said = {name.entities.get(key) for key in ("desc", "label", "atlas", "seg")} - {None}
    if name.extension not in NIFTI:
        return None
    if name.suffix == "mask":
        return "mask" if said <= {"brain"} else None
    if name.suffix == "probseg":
        return label if (label := name.entities.get("label")) in TISSUES else None
    if name.suffix == "dseg" and said.intersection(_ASEGS):
        return "aseg"
    is_plain = name.suffix == "dseg" and not name.entities.keys() & {"atlas", "seg", "label"}
    return "tissues" if is_plain else None


def names_table(labels: Scan) -> Scan | None:
    """Find the table of a segmentation's names: the one beside it, or the dataset's."""
    beside = labels.path.with_name(labels.relative.name.partition(".")[0] + ".tsv")
    return next(
        (labels.sibling(x) for x in (beside, labels.bids_dir / "dseg.tsv") if x.is_file()), None
    )


def find_anatomical(t1w: Scan, around: Surroundings) -> list[Scan]:
    """Find the other images of a T1w's folder. Further T1w scans have results of their own."""
    suffixes = {scan.suffix for scan in around.accepted if not scan.name.modality}
    images = around.magnitudes(t1w.folder, suffixes - {*_LABEL_SUFFIXES})
    return sorted(images, key=lambda scan: scan.relative)


def find_fallbacks(around: Surroundings, suffixes: Sequence[str]) -> list[Scan]:
    """Find in each anatomical folder the images with the first of these suffixes that it has."""
    by_stem: dict[str, Scan] = {}
    for folder in sorted(
        {image.folder for image in around.accepted if image.folder.name == "anat"}
    ):
        kinds = (around.magnitudes(folder, [suffix]) for suffix in suffixes)
        for scan in next(filter(None, kinds), ()):
            if scan.stem.partition("_")[0] == folder.parts[0]:
                by_stem.setdefault(scan.stem, scan)
    return list(by_stem.values())


def find_further(t1w: Scan, around: Surroundings) -> list[Scan]:
    """Find the derivative's images in any folder of the session, but not in a template's space."""
    images = _images(around, t1w.folder.parent, "*/*")
    return [
        image for image in images if image.suffix not in _LABEL_SUFFIXES and image.name.is_magnitude
    ]


def _derived_from(scan: Scan, around: Surroundings) -> Iterator[Scan]:
    return (
        image
        for image in _images(around, scan.folder, "*")
        if image.name.stem(*_ADDED) == scan.stem
    )


def _images(around: Surroundings, folder: PurePosixPath, pattern: str) -> Iterator[Scan]:
    if (source := around.source) is None:
        return
    for path in sorted((source / folder).glob(pattern)):
        relative = PurePosixPath(path.relative_to(source).as_posix())
        file = Scan(source, relative, dataset=around.source_name)
        is_image = file.name.extension in NIFTI and path.name.startswith("sub-")
        if is_image and file.name.entities.get("space") in _NATIVE_SPACES:
            yield file
