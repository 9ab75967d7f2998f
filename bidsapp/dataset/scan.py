"""One input image and its BIDS name."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from bidsapp.dataset.annex import is_unfetched
from bidsapp.dataset.names import Name, parse_name
from bidsapp.dataset.text import read_json
from bidsapp.dataset.writing.atomic import file_checksum
from bidsapp.errors import ExitCode, UserError

RAW = "raw"


@dataclass(frozen=True)
class Scan:
    """An input file, or an image that is joined from several.

    `relative` is the file's own path below the dataset; links are never resolved for names.

    `inherited` are its sidecars and gradient tables, from the most general to the most specific. An
    image that is stored in several files lists those as `parts`. `own_stem` names the outputs where
    the file's name cannot. `dataset` is the name by which the outputs link to the scan's dataset. A
    stage of wider scope has a folder of scans for its scan.
    """

    bids_dir: Path
    relative: PurePosixPath
    inherited: tuple[PurePosixPath, ...] = field(default=(), compare=False)
    parts: tuple["Scan", ...] = field(default=(), compare=False)
    own_stem: str = ""
    dataset: str = RAW

    @property
    def path(self) -> Path:
        return self.bids_dir / self.relative

    @property
    def is_raw(self) -> bool:
        return self.dataset == RAW

    @property
    def uri(self) -> str:
        """The BIDS URI by which sidecars and records name the scan."""
        return f"bids:{self.dataset}:{self.relative}"

    @property
    def name(self) -> Name:
        return parse_name(f"{self.own_stem}_" if self._is_folder else self.relative)

    @property
    def folder(self) -> PurePosixPath:
        return self.relative if self._is_folder else self.relative.parent

    @property
    def _is_folder(self) -> bool:
        return bool(self.own_stem) and "_" not in self.relative.name

    @property
    def participant(self) -> str:
        return self.relative.parts[0].removeprefix("sub-")

    @property
    def visit(self) -> str:
        """The participant's folder and the session's, as in ``sub-01_ses-a``."""
        return "_".join(self.folder.parts[:-1])

    @property
    def stem(self) -> str:
        """The entities that outputs keep: all but ``desc``, which they have themselves."""
        return self.own_stem or self.name.stem("desc")

    @property
    def suffix(self) -> str:
        return self.name.suffix

    @property
    def files(self) -> list["Scan"]:
        return list(self.parts) or [self]

    @property
    def on_disk(self) -> str:
        """How a message names the scan. A mosaic's own name is that of no file."""
        first, *others = (file.relative for file in self.files)
        return f"{first} and {len(others)} more" if others else str(first)

    def whole(self) -> "Scan":
        """Return the folder that stands for all such scans of its participant."""
        participant = self.folder.parts[0]
        relative = PurePosixPath(participant, self.folder.name)
        return Scan(self.bids_dir, relative, own_stem=participant, dataset=self.dataset)

    def covers(self, scan: "Scan") -> bool:
        """Whether this is that scan, or a folder that stands for it among others."""
        if self._is_folder:
            return scan.folder.is_relative_to(self.folder.parent)
        return (self.folder, self.stem) == (scan.folder, scan.stem)

    def applicable(self, extension: str) -> list[Path]:
        return [self.bids_dir / path for path in self.inherited if path.suffix == extension]

    def sidecar(self) -> dict[str, Any]:
        """The keys of all its sidecars, of which the most specific wins."""
        contents = (read_json(path, ExitCode.BAD_DATA) for path in self.applicable(".json"))
        return {key: value for content in contents for key, value in content.items()}

    @property
    def sidecar_names(self) -> list[str]:
        """The sidecars that a message names: those that apply, or else the one that is missing."""
        paths = self.applicable(".json") or [self.bids_dir / self.beside(f"{self.suffix}.json")]
        return list(map(self.shown, paths))

    def sibling(self, path: Path) -> "Scan":
        """Another file of this scan's dataset."""
        relative = PurePosixPath(path.relative_to(self.bids_dir).as_posix())
        return Scan(self.bids_dir, relative, dataset=self.dataset)

    def beside(self, name: str) -> PurePosixPath:
        """The relative path of a derivative, whose `name` follows the scan's entities."""
        return self.folder / f"{self.stem}_{name}"

    def shown(self, path: Path) -> str:
        """How a message names an input file."""
        return str(path.relative_to(self.bids_dir) if path.is_relative_to(self.bids_dir) else path)

    def checksum(self, path: Path) -> str:
        """Hash the content of one of the files that this scan's results come from."""
        if path.is_dir():  # OME-Zarr. A reader would take a chunk that is not here for zeros.
            parts = [(part.name, self.checksum(part)) for part in sorted(path.iterdir())]
            return hashlib.sha256(repr(parts).encode()).hexdigest()
        try:
            return file_checksum(path)
        except OSError as error:
            raise self.unreadable(path, error) from error

    def unreadable(self, path: Path, error: OSError) -> UserError:
        shown = self.shown(path)
        if is_unfetched(path):
            advice = f"is a link whose content is not here. Fetch it: datalad get {shown}"
        else:
            advice = f"cannot be opened ({error.strerror}). Check its permissions."
        return UserError(f"{shown} {advice}", ExitCode.UNREADABLE_INPUT)
