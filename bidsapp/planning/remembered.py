"""A result remembers the options that shaped it, so that a run which omits them does not undo it.

The paths of other folders are not stored, since they hold user names. A result that needs one is
left as it is until that folder is given again.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from typing import Any

from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.names import parse_name
from bidsapp.dataset.records import Record, has_all_files
from bidsapp.dataset.stamps import Effort, compare_with_dataset
from bidsapp.errors import ExitCode, UserError
from bidsapp.planning.plan import as_chosen
from bidsapp.stages.declaration import Task
from bidsapp.stages.job import Job
from bidsapp.stages.options import Options

FORGET = "--forget-options"


def recalled_job(
    task: Task,
    settings: Any,
    options: Options,
    earlier: Record | None,
    progress: Callable[[str, float], None] = lambda *_: None,
) -> Job[Any]:
    """Make a task's job, with the `earlier` result's options for those that were not given."""
    remembered = earlier.options if earlier and not options.forgets else {}
    kind = task.stage.load().settings
    if settings is None:
        settings = settings_from(
            kind, {} if options.config_file else remembered.get("settings", {})
        )
    options = replace(
        options,
        ignored=options.ignored or remembered.get("ignored", ()),
        output_spaces=[*options.output_spaces, *remembered.get("output_spaces", ())],
    )
    around = task.around
    if not options.filter_file and (rules := remembered.get("filter")):
        accepted = (
            image for image in around.accepted if EntityFilter((), rules).accepts(image.relative)
        )
        around = replace(around, accepted=list(accepted), rules=rules)
    task = task._replace(stage=as_chosen(task.stage, options), around=around)
    return Job(task, settings, options, progress)


def settings_from(kind: Any, table: Mapping[str, Any]) -> Any:
    return kind(**{field.name: table[field.name] for field in fields(kind) if field.name in table})


def changed_settings(settings: Any) -> dict[str, Any]:
    """Pick the settings that differ from the defaults, which may then change with a release."""
    given, usual = (
        json.loads(json.dumps(asdict(values))) for values in (settings, type(settings)())
    )
    return {key: value for key, value in given.items() if value != usual[key]}


def options_of(job: Job[Any]) -> dict[str, Any]:
    return {
        "settings": changed_settings(job.settings),
        "ignored": sorted(set(job.options.ignored)),
        "output_spaces": sorted(set(job.options.output_spaces)),
        "filter": dict(job.around.rules),
        "sources": [
            source.flag for source in job.stage.sources if source.flag in job.options.sources
        ],
    }


def reason_to_keep(job: Job[Any], earlier: Record | None, effort: Effort) -> str | None:
    """Say why this run must leave the `earlier` result as it is, if so.

    Raises if the result is due to be computed again from a folder that was not given.
    """
    if not (earlier and (earlier.fingerprint or earlier.outputs)) or job.options.forgets:
        return None
    around = job.around
    unselected = set(around.everything) - {image.relative for image in around.accepted}
    if {parse_name(path).stem("desc") for path in unselected} & (
        set(earlier.members) - {member.stem for member in job.members}
    ):
        return "it also compares scans that are not selected now"
    used = {uri.split(":")[1] for uri in earlier.inputs}
    lacking = " and ".join(
        source.flag
        for source in job.stage.sources
        if source.flag in earlier.options.get("sources", ())
        and source.flag not in job.options.sources
        and (source.name in used or not used)
    )
    if not lacking:
        return None
    now = options_of(job)
    if (
        (earlier.status, earlier.results_version) == ("done", job.stage.version)
        and all(earlier.options[key] == now[key] for key in ("settings", "output_spaces"))
        and has_all_files(job.options.output_dir, earlier)
        and all(compare_with_dataset(earlier.inputs, job.options.bids_dir, effort).values())
    ):
        return f"it was made with {lacking}"
    raise UserError(
        f"Its results were made with {lacking}, and are due to be computed again. Give that folder "
        f"again, or add {FORGET} to do without it. Until then they are left as they are.",
        ExitCode.USAGE,
    )
