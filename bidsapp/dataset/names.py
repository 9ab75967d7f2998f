"""BIDS file names, and the kinds of scan that the stages take."""

from pathlib import PurePosixPath
from typing import NamedTuple


class Modality(NamedTuple):
    """Of two files that differ only in their extension, the one listed first is taken."""

    datatype: str
    suffixes: frozenset[str]
    extensions: tuple[str, ...]


NIFTI = (".nii.gz", ".nii")
# For a participant without a T1w, the tissue stage takes the first of these that a session has.
STAND_INS = ("T2w", "PDw")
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
    """`entities` have the keys that stand in the name, such as ``acq``."""

    entities: dict[str, str]
    suffix: str
    extension: str

    @property
    def is_magnitude(self) -> bool:
        return self.entities.get("part", "mag") == "mag"

    @property
    def echo_number(self) -> int:
        """0 if the name gives none."""
        echo = self.entities.get("echo", "")
        return int(echo) if echo.isdecimal() else 0

    @property
    def modality(self) -> str | None:
        return next((key for key, one in MODALITIES.items() if self.suffix in one.suffixes), None)

    def stem(self, *without: str) -> str:
        pairs = (item for item in self.entities.items() if item[0] not in without)
        return "_".join(f"{key}-{value}" if value else key for key, value in pairs)


def parse_name(path: PurePosixPath | str) -> Name:
    """A part without a hyphen, which BIDS forbids, is kept as a key with an empty value."""
    *parts, last = PurePosixPath(path).name.split("_")
    suffix, dot, extension = last.partition(".")
    return Name(dict(part.partition("-")[::2] for part in parts), suffix, dot + extension)
