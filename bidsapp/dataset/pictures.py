"""The report's pictures: a file each, or after ``--outputs minimal`` one archive for each scan."""

import io
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path, PurePosixPath

from bidsapp.dataset.annex import is_tracked, require_fetched
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing.ledger import Ledger
from bidsapp.errors import ExitCode, UserError


def picture_path(scan: Scan, name: str, extension: str = ".webp") -> PurePosixPath:
    """The place of one of a scan's pictures, relative to the output folder."""
    file = "_".join(filter(None, (scan.stem, f"desc-{name}", scan.suffix)))
    return PurePosixPath(scan.relative.parts[0], "figures", file + extension)


def archive_path(output_dir: Path, scan: Scan) -> Path:
    """The place of the archive that holds all of a scan's pictures."""
    return output_dir / picture_path(scan, "all", ".zip")


def read_pictures(output_dir: Path, scan: Scan, relatives: Mapping[str, str]) -> dict[str, bytes]:
    """Read the pictures that are still there, by their keys.

    A file by itself is newer than the archive.
    """
    paths = {key: output_dir / relative for key, relative in relatives.items()}
    require_fetched(paths.values())
    absent = [path.name for path in paths.values() if not path.is_file()]
    packed = _unpack(archive_path(output_dir, scan), absent) if absent else {}
    pictures = (
        (key, path.read_bytes() if path.is_file() else packed.get(path.name))
        for key, path in paths.items()
    )
    return {key: picture for key, picture in pictures if picture}


def pack_pictures(ledger: Ledger, scan: Scan, relatives: Collection[str]) -> None:
    """Make the scan's archive hold just these pictures. Their own files stay."""
    output_dir = ledger.output_dir
    relative = archive_path(Path(), scan).as_posix()
    if not relatives:
        ledger.retire([relative])
    elif any(is_tracked(output_dir / name) for name in relatives):
        names = {PurePosixPath(name).name: name for name in sorted(relatives)}
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, picture in read_pictures(output_dir, scan, names).items():
                archive.writestr(zipfile.ZipInfo(name), picture)
        ledger.write(relative, buffer.getvalue())


def _unpack(path: Path, names: Collection[str]) -> dict[str, bytes]:
    require_fetched([path])
    if not path.is_file():
        return {}
    try:
        with zipfile.ZipFile(path) as archive:
            return {name: archive.read(name) for name in archive.namelist() if name in names}
    except (OSError, zipfile.BadZipFile) as error:
        message = f"{path} is damaged. Delete it, and the participant level makes it again."
        raise UserError(message, ExitCode.UNREADABLE_INPUT) from error
