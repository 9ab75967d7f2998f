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
    """Name the parameters that differ from the defaults, and bear on a measure."""
    return _settings_text(record.stage, json.dumps(record.options.get("settings", {})))


def unlike_results(study: Study) -> dict[str, str]:
    """Say why a stage's results cannot be compared, and which command mends it, by stage."""
    differences = {}
    for stage in study.stages:
        entries, needed = study.usable(stage), {stage}
        for name in (stage_name for stage_name in reversed(STAGES) if stage_name in needed):
            records = [entry.records[name] for entry in entries if name in entry.records]
            needed.update(STAGES[name].built_on)
            for reason in _differences(study, name, records):
                differences[stage] = reason
    return differences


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
    """List the stage, and those of the study that are built on it."""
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
