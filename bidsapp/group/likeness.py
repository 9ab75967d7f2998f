"""Whether the results that are compared were all made in the same way."""

import json
from collections import Counter
from collections.abc import Iterator
from functools import cache

from bidsapp.dataset.records import Record
from bidsapp.group.study import Study
from bidsapp.planning.remembered import FORGET, changed_settings, settings_from
from bidsapp.stages.registry import STAGES

_RERUN = "kopfwerk BIDS_DIR OUTPUT_DIR participant"


def settings_text(record: Record) -> str:
    """The parameters that differ from the defaults, and bear on a measure."""
    return _settings_text(record.stage, json.dumps(record.options.get("settings", {})))


def unlike_results(study: Study) -> dict[str, str]:
    """For each stage whose results cannot be compared: why, and the command that mends it."""
    found = {}
    for stage in study.stages:
        entries, needed = study.usable(stage), {stage}
        for name in (one for one in reversed(STAGES) if one in needed):
            records = [one.records[name] for one in entries if name in one.records]
            needed.update(STAGES[name].built_on)
            for reason in _differences(study, name, records):
                found[stage] = reason
    return found


def _differences(study: Study, stage: str, records: list[Record]) -> Iterator[str]:
    command = f"{_RERUN} --stages {' '.join(_with_later(study, stage))}"
    if len(settings := Counter(map(settings_text, records))) > 1:
        yield (
            f"The {stage} results were made with different settings ({_counted(settings)}), which "
            f"can pass for an effect. Run {command} with one --config, or with {FORGET} for the "
            "defaults."
        )
    if len(versions := Counter(record.results_version for record in records)) > 1:
        yield (
            f"The {stage} results come from releases whose results differ ({_counted(versions)}), "
            f"which can pass for an effect. Run {command}."
        )


def _with_later(study: Study, stage: str) -> list[str]:
    """The stage, and those of the study that are built on it."""
    names = [stage]
    for name in study.stages:
        if set(names) & set(STAGES[name].built_on):
            names.append(name)
    return names


def _counted(counts: Counter[str]) -> str:
    return "; ".join(f"{count} with {text}" for text, count in counts.most_common())


@cache
def _settings_text(name: str, stored: str) -> str:
    stage, table = STAGES[name], json.loads(stored)
    # A record of format 1 holds the defaults too.
    changed = changed_settings(settings_from(stage.load().settings, table)) if table else {}
    kept = (item for item in sorted(changed.items()) if item[0] not in stage.extras)
    return ", ".join(f"{key} = {value}" for key, value in kept) or "defaults"
