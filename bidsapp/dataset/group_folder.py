"""Where the group level's files lie, and the ledgers that know them."""

import time
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from bidsapp.dataset.writing.atomic import Content
from bidsapp.dataset.writing.ledger import FileLedger, remove_partial_files

RECORDS = "records"
SELECTIONS = "group_selections"
MODELS = "group_models"
MODEL_FILE = "group_model.json"


class GroupFolder:
    """The top of the output folder for the whole study, or else the folder of a `selection`.

    Its files come in parts that are replaced as a whole, such as the tables or one model.
    """

    def __init__(self, output_dir: Path, selection: str = "") -> None:
        self.output_dir, self._opened = output_dir, time.time()
        self.prefix = f"{SELECTIONS}/{selection}/" if selection else ""
        self.path, self._records = output_dir / self.prefix, output_dir / RECORDS / self.prefix

    def ledger(self, part: str) -> FileLedger:
        return FileLedger(self.output_dir, self._records / f"{part}.json")

    def parts(self, pattern: str) -> list[str]:
        paths = self._records.glob(f"{pattern}.json")
        return sorted(x.relative_to(self._records).as_posix().removesuffix(".json") for x in paths)

    def replace(
        self, part: str, files: Mapping[str, Content | Path], about: Mapping[str, Any]
    ) -> None:
        """Give a part these `files` and no other. A path is linked to."""
        with self.ledger(part) as ledger:
            remove_partial_files(ledger.path.parent, ledger.path.name, self._opened)
            ledger.about = dict(about)
            ledger.retire()
            for name, content in files.items():
                if isinstance(content, Path):
                    ledger.link(self.prefix + name, content)
                else:
                    ledger.write(self.prefix + name, content)
            ledger.commit()

    def remove(self, part: str, keeps: Collection[str] = ()) -> None:
        """Delete a part's files. Its ledger `keeps` these keys of what it remembers."""
        about = self.ledger(part).about
        self.replace(part, {}, {key: about[key] for key in keeps if about.get(key)})
