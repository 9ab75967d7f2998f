"""Method parameters from the optional TOML file, which has one table per stage."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from bidsapp.dataset.text import read_toml
from bidsapp.errors import ExitCode, UserError
from bidsapp.group.settings import Settings as GroupSettings
from bidsapp.stages.registry import STAGES


def load_settings(path: Path | None) -> dict[str, Any]:
    """The settings of the stages that the file names."""
    tables = read_toml(path, ExitCode.USAGE) if path else {}
    for name, table in tables.items():
        if name not in (*STAGES, "group") or not isinstance(table, dict):
            known = ", ".join(f"[{stage}]" for stage in (*STAGES, "group"))
            message = f"{path}: {name!r} is not a stage's table. Put parameters under {known}."
            raise UserError(message, ExitCode.USAGE)
    settings = {}
    for name, table in tables.items():
        kind = GroupSettings if name == "group" else STAGES[name].load().settings
        keys = [field.name for field in fields(kind)]
        if unknown := [key for key in table if key not in keys]:
            message = f"{path}: [{name}] has no parameter {unknown[0]!r}. It has {', '.join(keys)}."
            raise UserError(message, ExitCode.USAGE)
        try:
            settings[name] = kind(**table)
        except ValueError as error:
            raise UserError(f"{path}: in [{name}], {error}", ExitCode.USAGE) from error
    return settings
