"""Keep the paths of this machine, which hold user names, out of what is stored."""

import re
from collections.abc import Mapping
from pathlib import Path

# The folders of an absolute path. A slash inside a word, as in GM/WM or a URL, begins none.
_FOLDERS = re.compile(r"(?<![\w./:)\]%-])/(?:[^\s/]+/)+")


def without_paths(text: str, places: Mapping[str, Path]) -> str:
    """Put the names of the `places` for their paths, and cut any other path to its last part."""
    spellings = {
        str(spelling): name
        for name, path in places.items()
        for spelling in (path, path.absolute(), path.resolve())
        if len(spelling.parts) > 1
    }
    for spelling in sorted(spellings, key=len, reverse=True):
        if spelling in text:
            whole = rf"(?<![\w./-]){re.escape(spelling)}(?![\w-])"
            text = re.sub(whole, spellings[spelling].replace("\\", r"\\"), text)
    return _FOLDERS.sub("", text)
