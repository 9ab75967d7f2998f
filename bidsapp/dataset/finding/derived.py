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
    """Its brain mask and its segmentations, and the tables that name their labels."""
    found = [one for one in _own(scan, around) if kind_of(one)]
    kinds = [kind_of(one) for one in found]
    if twins := [one for one in found if kinds.count(kind_of(one)) > 1]:
        names = " and ".join(one.relative.name for one in twins[:2])
        message = f"{twins[0].path.parent} has both {names}. Leave only the one that is to be used."
        raise UserError(message, ExitCode.BAD_DATA)
    tables = (names_table(one) for one in found if kind_of(one) == "tissues")
    return [*found, *filter(None, tables)]


def find_reference(scan: Scan, around: Surroundings) -> list[Scan]:
    return [one for one in find_repairs(scan, around) if kind_of(one) != "mask"]


def overlooked(scan: Scan, around: Surroundings) -> list[str]:
    """If it gets no repair: the images in its place that are not another scan's."""
    if around.source is None or find_repairs(scan, around):
        return []
    others = {parse_name(one).stem("desc") for one in around.everything} - {scan.stem}
    folders = {around.source / one for one in (scan.folder, *scan.folder.parents[:-1])}
    paths = (path for folder in folders for path in folder.glob("[!.]*"))
    images = (one.name for one in paths if one.name.endswith((*NIFTI, ".mgz")))
    return sorted(name for name in images if parse_name(name).stem(*_ADDED) not in others)


def kind_of(file: Scan) -> str | None:
    """Either "mask", a tissue for its fraction, "tissues" for their labels, or "aseg"."""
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
    """The one beside it, or the dataset's."""
    own = labels.path.with_name(labels.relative.name.partition(".")[0] + ".tsv")
    return next(
        (labels.sibling(x) for x in (own, labels.bids_dir / "dseg.tsv") if x.is_file()), None
    )


def find_anatomical(t1w: Scan, around: Surroundings) -> list[Scan]:
    """The other images of its folder. Further T1w scans have results of their own."""
    suffixes = {one.suffix for one in around.accepted if not one.name.modality}
    found = around.magnitudes(t1w.folder, suffixes - {*_LABEL_SUFFIXES})
    return sorted(found, key=lambda one: one.relative)


def find_stand_ins(around: Surroundings, suffixes: Sequence[str]) -> list[Scan]:
    """In each anatomical folder, the images with the first of these suffixes that it has."""
    found: dict[str, Scan] = {}
    for folder in sorted({one.folder for one in around.accepted if one.folder.name == "anat"}):
        kinds = (around.magnitudes(folder, [suffix]) for suffix in suffixes)
        for scan in next(filter(None, kinds), ()):
            if scan.stem.partition("_")[0] == folder.parts[0]:
                found.setdefault(scan.stem, scan)
    return list(found.values())


def find_further(t1w: Scan, around: Surroundings) -> list[Scan]:
    """In any folder of its session, but not in a template's space."""
    images = _images(around, t1w.folder.parent, "*/*")
    return [one for one in images if one.suffix not in _LABEL_SUFFIXES and one.name.is_magnitude]


def _own(scan: Scan, around: Surroundings) -> Iterator[Scan]:
    return (one for one in _images(around, scan.folder, "*") if one.name.stem(*_ADDED) == scan.stem)


def _images(around: Surroundings, folder: PurePosixPath, pattern: str) -> Iterator[Scan]:
    if (source := around.source) is None:
        return
    for path in sorted((source / folder).glob(pattern)):
        relative = PurePosixPath(path.relative_to(source).as_posix())
        file = Scan(source, relative, dataset=around.source_name)
        is_image = file.name.extension in NIFTI and path.name.startswith("sub-")
        if is_image and file.name.entities.get("space") in _NATIVE_SPACES:
            yield file
