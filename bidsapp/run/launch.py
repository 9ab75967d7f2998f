"""Check the arguments, prepare the process, then run a level.

The imports inside functions wait for that preparation.
"""

import logging
import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from bidsapp import __version__
from bidsapp.compute.resources import (
    available_cpus,
    available_memory_mb,
    library_limits,
    threads_each,
    use_threads,
)
from bidsapp.dataset.finding.discovery import check_dataset
from bidsapp.dataset.finding.filters import read_filter
from bidsapp.dataset.scan import RAW
from bidsapp.dataset.text import read_toml
from bidsapp.dataset.writing.output_folder import check_output, describe_output
from bidsapp.errors import ExitCode, UserError
from bidsapp.group.settings import Settings as GroupSettings
from bidsapp.run.budget import Budget
from bidsapp.run.caches import place_caches
from bidsapp.run.console import logging_to
from bidsapp.run.identity import require_same_dataset
from bidsapp.run.participant import run_participants
from bidsapp.stages.options import LEVELS, Options
from bidsapp.stages.registry import STAGES

_log = logging.getLogger(__name__)


def launch(options: Options) -> ExitCode:
    # Everything that can be wrong with the arguments shows before any result is written.
    is_group = options.level == "group"
    check_dataset(options.bids_dir, skip_validation=options.skip_validation or is_group)
    for flag, folder in options.sources.items():
        if not folder.is_dir():
            message = f"The folder {folder} of {flag} does not exist."
            raise UserError(message, ExitCode.UNREADABLE_INPUT)
    check_output(options.output_dir, options.bids_dir)
    budget = _prepare_process(options)
    settings = load_settings(options.config_file)
    wanted = read_filter(options.filter_file, options.sessions)
    require_same_dataset(options)
    if not options.dry_run:
        products = (product for x in STAGES.values() for product in (*x.products, x.metrics_file))
        sources = (source for stage in STAGES.values() for source in stage.sources)
        linked = {x.name: options.sources[x.flag] for x in sources if x.flag in options.sources}
        describe_output(options.output_dir, {RAW: options.bids_dir, **linked}, products)
    with logging_to(options):
        message = "Kopfwerk %s, %s level, cores: %d, memory: %.0f MB"
        _log.info(message, __version__, options.level, budget.cpus, budget.memory_mb)
        try:
            if is_group:
                from bidsapp.group.run import run_group

                use_threads(budget.group_threads)
                return run_group(options, wanted, settings.get("group"))
            return run_participants(options, wanted, settings, budget)
        except UserError as error:
            _log.error("%s", error)
            return error.exit_code
        except Exception as error:
            message = "Unexpected %s (%s). Please report it with the log from the logs folder."
            _log.error(message, type(error).__name__, error)
            _log.debug("Where it failed:", exc_info=True)
            return ExitCode.FAILURE


def launch_demo(options: Options) -> ExitCode:
    """Simulate a dataset, run both levels on it and print where the report is."""
    use_threads(_prepare_process(options).most_threads)
    from bidsapp.dataset.writing.simulated import write_demo

    print(
        f"Simulating a head in {options.bids_dir}. The first run also compiles the kernels.",
        flush=True,
    )
    write_demo(options.bids_dir)
    participant, group = (replace(options, level=level) for level in LEVELS)
    runs = [participant, group]
    if not (options.stages or options.modalities or options.participants):
        on_request = [name for name, stage in STAGES.items() if stage.is_on_request]
        runs.insert(1, replace(participant, stages=on_request, participants=["demo"]))
    for run in runs:
        if code := launch(run):
            return code
    print(f"Two sessions with atrophy: {(options.output_dir / 'sub-twice.html').absolute()}")
    print(f"Report: {(options.output_dir / 'sub-demo.html').absolute()}")
    return ExitCode.SUCCESS


def _prepare_process(options: Options) -> Budget:
    place_caches(options.work_dir, None if options.dry_run else options.output_dir)
    os.environ.update(library_limits())
    memory_mb = available_memory_mb(options.memory_mb)
    return Budget(
        available_cpus(options.cpus), memory_mb, threads_each(options.threads_per_process)
    )


def load_settings(path: Path | None) -> dict[str, Any]:
    """Read the settings of the stages that the optional TOML file has a table for."""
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
