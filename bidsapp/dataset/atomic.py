"""Write files so that no partial one ever bears its final name."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

from bidsapp.errors import ExitCode, UserError


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write beside `path` under a hidden, unique name, flush to disk, then rename."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise UserError(
            f"{path} could not be written ({error.strerror}). "
            "Check the free space and permissions, then run the same command again.",
            ExitCode.WRITE_ERROR,
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
