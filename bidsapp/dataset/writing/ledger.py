"""The one owner of writes and deletions in the output folder.

A ledger knows the checksums of the files that one piece of work has written. It replaces or deletes
only those. Any other file in its way, such as one that the user has edited, is moved to `KEPT`.
"""

import errno
import glob
import logging
import os
import shutil
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any, Self

from bidsapp.dataset.annex import is_tracked, is_unfetched, require_fetched
from bidsapp.dataset.text import json_text, read_json
from bidsapp.dataset.writing.atomic import (
    Content,
    explaining_write_errors,
    file_checksum,
    partial_path,
    put_in_place,
    write_atomically,
    write_flushed,
)
from bidsapp.errors import ExitCode, UserError

_log = logging.getLogger(__name__)

KEPT = "sourcedata/kept"
# By path below the output folder. A file has two while it is being replaced.
Checksums = dict[str, list[str]]
_UNCHANGED_SINCE = "unchanged since "


def unchanged_since(seconds: float) -> list[str]:
    """A stand-in for the checksum of a file of format 1, which is ours unless it is newer."""
    return [f"{_UNCHANGED_SINCE}{seconds}"]


def has_content(path: Path) -> bool:
    """Tell whether a file is there and not empty. One that DataLad holds elsewhere counts."""
    return is_unfetched(path) or (path.is_file() and path.stat().st_size > 0)


def write_constant(path: Path, content: Content) -> None:
    """Write a file that is the same for all participants, unless it is there."""
    if not has_content(path):
        write_atomically(path, content)


def remove_partial_files(folder: Path, prefix: str, before: float) -> None:
    """Delete what a killed run has left. What is newer than `before` may be in use."""
    for path in folder.glob(f".{glob.escape(prefix)}*.partial"):
        with suppress(OSError):
            if path.stat().st_mtime < before:
                shutil.rmtree(path) if path.is_dir() else path.unlink()


class Ledger(ABC):
    """The files of one piece of work.

    Files are staged in a hidden folder beside `path`, and nothing else changes until `commit`.

    As a context, it drops what is left uncommitted. Threads may stage files side by side.
    """

    def __init__(self, output_dir: Path, path: Path) -> None:
        self.output_dir, self.path = output_dir, path
        self._staging = partial_path(path)
        self._staged: dict[str, tuple[Path, str]] = {}
        self._retired: set[str] = set()
        self._left: set[str] = set()
        self._displaced: set[str] = set()

    @abstractmethod
    def checksums(self) -> Checksums:
        """Read what this work has written so far."""

    @abstractmethod
    def _note(self, checksums: Checksums, *, is_final: bool) -> None:
        """Store the checksums. Until they are final, the files may be a mixture of old and new."""

    def _of_others(self) -> tuple[Checksums, set[str]]:
        """Read what related work has written, and which of that is still in use."""
        return {}, set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self._staging, ignore_errors=True)

    def write(self, name: str, content: Content) -> None:
        partial = self._staging / uuid.uuid4().hex
        with explaining_write_errors(self.output_dir / name):
            self._staged[name] = partial, write_flushed(partial, content)

    def staged(self, name: str) -> Path:
        """Where a file waits for its place. Writing it again replaces it."""
        return self._staged[name][0]

    def link(self, name: str, source: Path) -> None:
        """Stage a hard link, or a copy where the file system has none."""
        partial = self._staging / uuid.uuid4().hex
        try:
            self._staging.mkdir(parents=True, exist_ok=True)
            os.link(source.resolve(), partial)
            self._staged[name] = partial, file_checksum(partial)
        except OSError:
            self.write(name, source.read_bytes())

    def retire(self, names: Iterable[str] | None = None) -> None:
        """Have these of our files deleted, or all of this work's, unless they are written again."""
        self._retired.update(self.checksums() if names is None else names)

    def leave(self, name: str) -> None:
        """Give up a file or a folder that has become the user's."""
        self._left.add(name)

    def displace(self, name: str) -> None:
        """Have another program's file moved to `KEPT`, because our new files would not fit it."""
        self._displaced.add(name)

    def commit(self) -> None:
        """Put the staged files in place, and delete the retired ones.

        New checksums are noted first, so that after a kill every file is still known.
        """
        ours, (theirs, in_use) = self.checksums(), self._of_others()
        ours = {name: sums for name, sums in ours.items() if not self._is_left(name)}
        new = {name: [checksum] for name, (_, checksum) in self._staged.items()}
        known = {
            x: [*ours.get(x, ()), *theirs.get(x, ()), *new.get(x, ())] for x in theirs | ours | new
        }
        retired = (self._retired & known.keys()) - new.keys() - in_use
        if any(sums[0] not in ours.get(name, ()) for name, sums in new.items()):
            self._note({name: known[name] for name in ours | new}, is_final=False)
        for name, (partial, checksum) in self._staged.items():
            with explaining_write_errors(path := self.output_dir / name):
                self._keep_if_changed(name, known[name])
                _move(partial, checksum, path)
        for name in sorted(file for file in retired if not self._is_left(file)):
            with explaining_write_errors(path := self.output_dir / name):
                self._keep_if_changed(name, known[name])
                self._delete(path)
        for name in sorted(self._displaced):
            with explaining_write_errors(self.output_dir / name):
                self._keep(name, "no longer fits the results")
        kept = {name: sums for name, sums in ours.items() if name not in self._retired}
        self._note(dict(sorted((kept | new).items())), is_final=True)

    def _is_left(self, name: str) -> bool:
        """Tell whether a file is the user's, or outside the output, as a damaged record may say."""
        path = PurePosixPath(name)
        return path.is_absolute() or ".." in path.parts or any(map(path.is_relative_to, self._left))

    def _keep_if_changed(self, name: str, checksums: list[str]) -> None:
        path = self.output_dir / name
        if not (path.is_file() and has_content(path)):
            return
        for checksum in checksums:
            seconds = checksum.removeprefix(_UNCHANGED_SINCE)
            if seconds != checksum and path.stat().st_mtime <= float(seconds):
                return
        if file_checksum(path) not in checksums:
            self._keep(name, "is not as Kopfwerk wrote it")

    def _keep(self, name: str, reason: str) -> None:
        path, day = self.output_dir / name, time.strftime("%Y-%m-%d")
        places = (self.output_dir / KEPT / f"{day}_{number}" / name for number in count(1))
        place = next(candidate for candidate in places if not is_tracked(candidate))
        place.parent.mkdir(parents=True, exist_ok=True)
        _log.warning("%s %s, so it is kept as %s", path, reason, place)
        if path.is_symlink() and path.is_file():  # A relative link would lead nowhere from there.
            shutil.copyfile(path, place)
            path.unlink()
        else:
            shutil.move(path, place)

    def _delete(self, path: Path) -> None:
        if is_tracked(path):
            path.unlink(missing_ok=True)
            with suppress(OSError):  # It ends at the first folder that holds something.
                for folder in path.relative_to(self.output_dir).parents[:-1]:
                    (self.output_dir / folder).rmdir()


class FileLedger(Ledger):
    """A ledger in a JSON file of its own. `about` is what else its work wants to remember.

    The work `is_whole` unless it was killed while its files took their places.
    """

    def __init__(self, output_dir: Path, path: Path) -> None:
        super().__init__(output_dir, path)
        stored = self._read()
        self.about: dict[str, Any] = stored.get("about", {})
        self.is_whole = bool(stored.get("is_whole"))

    def checksums(self) -> Checksums:
        return dict(self._read().get("checksums", {}))

    def adopt(self, checksums: Mapping[str, list[str]]) -> None:
        """Take over files that were written before there were ledgers."""
        if checksums:
            self._note({**checksums, **self.checksums()}, is_final=True)

    def _read(self) -> dict[str, Any]:
        require_fetched([self.path])
        try:
            return read_json(self.path, ExitCode.BAD_DATA) if has_content(self.path) else {}
        except UserError as error:
            raise UserError(f"{error} Delete it, and run again.", error.exit_code) from error

    def _note(self, checksums: Checksums, *, is_final: bool) -> None:
        if checksums or self.about:
            content = {"about": self.about, "is_whole": is_final, "checksums": checksums}
            if content != self._read():
                write_atomically(self.path, json_text(content))
        else:
            self.path.unlink(missing_ok=True)


def _move(partial: Path, checksum: str, path: Path) -> None:
    try:
        put_in_place(partial, checksum, path)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        write_atomically(path, partial.read_bytes())  # The folder is a link to another disk.
