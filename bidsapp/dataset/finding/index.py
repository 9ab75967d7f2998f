"""A participant's images and the metadata that they inherit, from a pybids index of that folder."""

import logging
import os
import re
import tempfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from bidsapp.dataset.annex import is_tracked
from bidsapp.dataset.names import entities_of
from bidsapp.dataset.scan import RAW, Scan
from bidsapp.dataset.text import read_text
from bidsapp.errors import ExitCode, UserError

_log = logging.getLogger(__name__)

_METADATA = (".json", ".bval", ".bvec")
# The last are names in a legacy encoding, which pybids's database cannot hold.
_NOT_DATA = re.compile(r"/\.|/(sourcedata|derivatives)(/|$)|[\udc80-\udcff]")
# Below a participant come a session, a datatype and a file. This also ends a loop of links.
_TOO_DEEP = re.compile(r"^(/[^/]+){4}")
_DATABASE = "layout_index.sqlite"


class Index:
    """The images of a dataset, which is listed one participant at a time.

    The raw `dataset` has its .bidsignore followed. A derivative's lists its own results.
    `database_dir` holds pybids's index of the whole dataset, or gets one if it `may_write`. The
    files always come from the folders, and a stored index that differs gets a warning.
    """

    def __init__(
        self,
        bids_dir: Path,
        *,
        dataset: str = RAW,
        database_dir: Path | None = None,
        may_write: bool = True,
    ) -> None:
        self.root, self._dataset, self._database = bids_dir, dataset, None
        if database_dir and (may_write or (database_dir / _DATABASE).is_file()):
            self._database = _open_database(bids_dir, database_dir)

    def images(self, label: str) -> list[Scan]:
        """List a participant's images, each with the metadata that it inherits."""
        files = []
        for relative in (*self._top_files, *self._files(label)):
            if not self.ignores(relative):
                files.append(relative)
            elif len(relative.parts) > 1:
                _log.info("%s is skipped: .bidsignore lists it.", relative)
        # From the most general to the most specific
        files.sort(key=lambda path: (len(path.parts), path.name.count("_"), path.name))
        metadata: dict[str | None, list[tuple[PurePosixPath, dict[str, str]]]] = {}
        for relative in (path for path in files if path.suffix in _METADATA):
            entities = entities_of(PurePosixPath(relative.name))
            entities.pop("extension", None)
            metadata.setdefault(entities.get("suffix"), []).append((relative, entities))
        images = []
        for relative in (path for path in files if path.suffix not in _METADATA):
            of_image, folders = entities_of(relative), set(relative.parents)
            inherited = tuple(
                path
                for path, entities in metadata.get(of_image.get("suffix", ""), ())
                if entities.items() <= of_image.items() and path.parent in folders
            )
            images.append(Scan(self.root, relative, inherited=inherited, dataset=self._dataset))
        return sorted(images, key=lambda scan: scan.relative)

    def ignores(self, relative: PurePosixPath) -> bool:
        return bool(self._ignored.match_file(relative))

    def _files(self, label: str) -> list[PurePosixPath]:
        folder = self.root / f"sub-{label}"
        _require_listable(folder)
        # pybids only lists the files: `parse_name` reads their names.
        layout = _layout(folder, [_TOO_DEEP], config=[{"name": "files", "entities": []}])
        files = [folder.name / path for path in _relative(layout, layout.get_files())]
        if self._database is not None:
            _warn_if_stale(self._database, label, files)
        return files

    @cached_property
    def _top_files(self) -> list[PurePosixPath]:
        names = (entry.name for entry in os.scandir(self.root))
        return [
            PurePosixPath(name) for name in names if name.endswith(_METADATA) and name[0] != "."
        ]

    @cached_property
    def _ignored(self) -> Any:
        from pathspec import GitIgnoreSpec

        path = self.root / ".bidsignore"
        is_followed = self._dataset == RAW and is_tracked(path)
        text = read_text(path, ExitCode.UNREADABLE_INPUT) if is_followed else ""
        try:
            return GitIgnoreSpec.from_lines(text.splitlines())
        except (ValueError, re.error) as error:
            message = f"{path} has a line that is no pattern ({error}). Correct it."
            raise UserError(message, ExitCode.BAD_DATA) from error


def _require_listable(participant: Path) -> None:
    """Refuse a folder that may not be read, which pybids would take for empty."""
    for folder in (participant, *participant.glob("*/"), *participant.glob("*/*/")):
        is_data = folder == participant or not _NOT_DATA.search(
            f"/{folder.relative_to(participant)}"
        )
        if is_data and not os.access(folder, os.R_OK | os.X_OK):
            message = f"{folder} cannot be listed. Check its permissions."
            raise UserError(message, ExitCode.UNREADABLE_INPUT)


def _warn_if_stale(database: Any, label: str, files: list[PurePosixPath]) -> None:
    """Compare a stored index with a participant's files.

    It may be old, or made by a program that leaves out the scans that it has no use for.
    """
    participant = f"sub-{label}"
    indexed = _relative(database, database.get(subject=label, return_type="file"))
    differing = [
        path
        for path in set(indexed).symmetric_difference(files)
        if path.parts[0] == participant
        and path.name.startswith("sub-")
        and not _NOT_DATA.search(f"/{path}")
    ]
    if differing:
        message = "The BIDS database differs from the dataset at %s, and is not used for %s."
        _log.warning(message, min(differing), participant)


def _layout(root: Path, ignore: list[re.Pattern[str]], **options: Any) -> Any:
    """Index a folder with pybids, but not its metadata.

    Sidecars are read by Kopfwerk: one with a byte order mark would end pybids's whole index.
    """
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    indexer = BIDSLayoutIndexer(ignore=[_NOT_DATA, *ignore], index_metadata=False)
    try:
        return BIDSLayout(root.absolute(), validate=False, indexer=indexer, **options)
    except UnicodeEncodeError as error:
        message = f"The path {root.absolute()!a} is not UTF-8. Give a link to the dataset that is."
        raise UserError(message, ExitCode.UNREADABLE_INPUT) from error


def _relative(layout: Any, paths: Any) -> list[PurePosixPath]:
    return [PurePosixPath(Path(path).relative_to(layout.root).as_posix()) for path in paths]


def _open_database(bids_dir: Path, folder: Path) -> Any:
    from bids.layout import BIDSLayout

    try:
        if not (folder / _DATABASE).is_file():
            folder.mkdir(parents=True, exist_ok=True)
            # Other jobs must find a whole index or none, and other programs one with metadata.
            with tempfile.TemporaryDirectory(prefix=".", dir=folder) as partial:
                with suppress(Exception):
                    BIDSLayout(bids_dir.absolute(), validate=False, database_path=partial)
                    (Path(partial) / _DATABASE).replace(folder / _DATABASE)
                if not (folder / _DATABASE).is_file():
                    _layout(bids_dir, [], database_path=partial, reset_database=True)
                    (Path(partial) / _DATABASE).replace(folder / _DATABASE)
        layout = BIDSLayout(bids_dir.absolute(), validate=False, database_path=folder)
        if not Path(layout.root).samefile(bids_dir):
            raise ValueError(f"it is that of {layout.root}")
    except Exception as error:  # pybids passes on those of SQLAlchemy and others
        cause = str(error).partition("\n")[0]
        raise UserError(
            f"{folder} cannot serve as pybids's index of {bids_dir} ({cause}). Give an empty "
            "folder, or leave out --bids-database-dir.",
            ExitCode.UNREADABLE_INPUT,
        ) from error
    return layout
