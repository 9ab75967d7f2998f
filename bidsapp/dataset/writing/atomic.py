"""Write files so that no partial one ever bears its final name."""

import hashlib
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bidsapp.errors import ExitCode, UserError

# Large files come piece by piece.
Content = bytes | str | Iterable[bytes]


def write_atomically(path: Path, content: Content) -> None:
    """Write beside `path` under a hidden, unique name, flush to disk, then rename."""
    partial = partial_path(path)
    try:
        with explaining_write_errors(path):
            put_in_place(partial, write_flushed(partial, content), path)
    finally:
        with suppress(OSError):
            partial.unlink()


def partial_path(path: Path) -> Path:
    """A hidden, unique name beside `path`."""
    return path.with_name(f".{path.name[:200]}.{uuid.uuid4().hex[:12]}.partial")


def write_flushed(path: Path, content: Content) -> str:
    """Write a new file, and return its checksum."""
    if isinstance(content, str):
        content = content.encode(errors="replace")
    digest = hashlib.sha256()
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for piece in [content] if isinstance(content, bytes) else content:
            digest.update(piece)
            file.write(piece)
        file.flush()
        os.fsync(file.fileno())
    return digest.hexdigest()


def put_in_place(partial: Path, checksum: str, path: Path) -> None:
    """Rename a whole file, whose content has this `checksum`, to `path`."""
    # Replacing an annexed file by its equal would count as a change to the dataset.
    if not (path.is_symlink() and path.is_file() and file_checksum(path) == checksum):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.replace(path)


def file_checksum(path: Path) -> str:
    """The SHA-256 of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def explaining_write_errors(path: Path) -> Iterator[None]:
    """Turn an OSError into advice that names `path`."""
    try:
        yield
    except OSError as error:
        raise UserError(
            f"{path} could not be written ({error.strerror}). "
            "Check the free space and permissions, then run the same command again.",
            ExitCode.WRITE_ERROR,
        ) from error
