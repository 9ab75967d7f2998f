"""One input file and its BIDS name."""

import hashlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from bidsapp.errors import ExitCode, UserError


@dataclass(frozen=True)
class Scan:
    """`relative` is the file's own path below the dataset; links are never resolved for names."""

    bids_dir: Path
    relative: PurePosixPath

    @property
    def path(self) -> Path:
        return self.bids_dir / self.relative

    @property
    def participant(self) -> str:
        return self.relative.parts[0].removeprefix("sub-")

    @property
    def stem(self) -> str:
        """All entities, without suffix and extension."""
        return self.relative.name.rpartition("_")[0]

    @property
    def suffix(self) -> str:
        return self.relative.name.rpartition("_")[2].partition(".")[0]

    def beside(self, name: str) -> PurePosixPath:
        """The relative path of a derivative, whose `name` follows the scan's entities."""
        return self.relative.with_name(f"{self.stem}_{name}")

    def uri_of(self, path: Path) -> str:
        """How a sidecar names an input file, inside this scan's dataset or elsewhere."""
        if path.is_relative_to(self.bids_dir):
            return f"bids:raw:{path.relative_to(self.bids_dir).as_posix()}"
        return path.absolute().as_uri()

    def checksum(self) -> str:
        return checksum(self.path, str(self.relative))


def checksum(path: Path, shown: str) -> str:
    """Of an input file's content. `shown` is its name in an error."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        if path.is_symlink() and not path.exists():
            advice = f"is a link whose content is not here. Fetch it: datalad get {shown}"
        else:
            advice = f"cannot be opened ({error.strerror}). Check its permissions."
        raise UserError(f"{shown} {advice}", ExitCode.UNREADABLE_INPUT) from error
