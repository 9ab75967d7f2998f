"""BIDS file names, and the kinds of scan that the stages take."""

import re
from functools import cache
from pathlib import PurePosixPath
from typing import NamedTuple


class Modality(NamedTuple):
    """A kind of scan, and the names that its files may have.

    Of two files that differ only in their extension, the one listed first is taken.
    """

    datatype: str
    suffixes: frozenset[str]
    extensions: tuple[str, ...]


NIFTI = (".nii.gz", ".nii")
# For a participant without a T1w, the tissue stage takes the first of these that a session has.
FALLBACK_CONTRASTS = ("T2w", "PDw")
_MICROSCOPY = "2PE BF CARS CONF DF DIC FLUO MPE NLO OCT PC PLI SEM SPIM SR TEM uCT XPCT"
MODALITIES = {
    "T1w": Modality("anat", frozenset({"T1w", "UNIT1"}), NIFTI),
    "dwi": Modality("dwi", frozenset({"dwi"}), NIFTI),
    "micr": Modality(
        "micr",
        frozenset(_MICROSCOPY.split()),
        (".ome.btf", ".ome.tif", ".tif", ".tiff", ".png", ".ome.zarr"),
    ),
}


class Name(NamedTuple):
    """The parts of a BIDS file name.

    `entities` have the keys that stand in the name, such as ``acq``.
    """

    entities: dict[str, str]
    suffix: str
    extension: str

    @property
    def is_magnitude(self) -> bool:
        return self.entities.get("part", "mag") == "mag"

    @property
    def echo_number(self) -> int:
        """The number in ``echo``, or 0 if the name gives none."""
        echo = self.entities.get("echo", "")
        return int(echo) if echo.isdecimal() else 0

    @property
    def modality(self) -> str | None:
        return next((key for key, kind in MODALITIES.items() if self.suffix in kind.suffixes), None)

    def stem(self, *without: str) -> str:
        """Join the entities as in a name, but for those whose keys are given."""
        pairs = (item for item in self.entities.items() if item[0] not in without)
        return "_".join(f"{key}-{value}" if value else key for key, value in pairs)


def parse_name(path: PurePosixPath | str) -> Name:
    """Split a file's name as it is spelled, since the outputs are named after it.

    A part without a hyphen, which BIDS forbids, is kept as a key with an empty value.
    """
    # pybids's parser loses the entities' order and those that it does not know, and reads acq-1.5T
    # as 1. It also takes 0.8 ms for a name against 0.003, and 0.3 s to import in every worker.
    *parts, last = PurePosixPath(path).name.split("_")
    suffix, dot, extension = last.partition(".")
    return Name(dict(part.partition("-")[::2] for part in parts), suffix, dot + extension)


def entities_of(relative: PurePosixPath) -> dict[str, str]:
    """Give a file's entities under pybids's names, with values as `plain_value` makes them.

    Entities that BIDS lacks stay, under their keys.
    """
    name = parse_name(relative)
    entities = {entity_names().get(key, key): value for key, value in name.entities.items()}
    if name.suffix and name.extension:
        entities |= {"suffix": name.suffix, "extension": name.extension}
    if relative.parent.name:
        entities["datatype"] = relative.parent.name
    return {key: plain_value(value) for key, value in entities.items()}


def plain_value(value: object) -> str:
    """Drop a number's leading zeros and an extension's dot, so that spellings compare equal."""
    return re.sub(r"^0+(?=\d+$)|^\.", "", str(value))


@cache
def entity_names() -> dict[str, str]:
    """pybids's name of each entity, such as acquisition, by that name and by its key, acq."""
    from bids.layout.models import Config  # Only now, which keeps --help fast

    names = {name: name for name in ("datatype", "suffix", "extension")}
    for config in map(Config.load, ("bids", "derivatives")):
        for name, entity in config.entities.items():
            if key := re.search(r"(\w+)-\(", entity.pattern):
                names |= {name: name, key[1]: name}
    return names
