"""The participant level: every stage on every selected scan, then each participant's report."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from bidsapp.dataset.atomic import write_atomically
from bidsapp.dataset.discovery import find_scans, list_participants
from bidsapp.dataset.filters import EntityFilter
from bidsapp.dataset.records import read_figures, read_records
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.report.pages import participant_page
from bidsapp.workflow.execution import run_stage
from bidsapp.workflow.options import Options
from bidsapp.workflow.plan import STAGES, Stage, plan_stages
from bidsapp.workflow.preview import preview_scan

_log = logging.getLogger(__name__)


def run_participants(
    options: Options, wanted: EntityFilter, settings: Mapping[str, Any]
) -> ExitCode:
    """A failure stops only its own scan. If all have one cause, the exit code names it."""
    stages = plan_stages(options.stages, has_surfaces=options.freesurfer_dir is not None)
    modalities = list(dict.fromkeys(stage.modality for stage in stages))
    codes, handled = [], 0
    for participant in dict.fromkeys(options.participants or list_participants(options.bids_dir)):
        if "/" in participant or not (options.bids_dir / f"sub-{participant}").is_dir():
            _log.error("%s has no participant sub-%s.", options.bids_dir, participant)
            codes.append(ExitCode.NOTHING_SELECTED)
            continue
        try:
            if not options.reports_only:
                if not (scans := _find_scans(options, participant, modalities, wanted)):
                    kinds = " or ".join(modalities)
                    _log.warning("sub-%s has no %s image to process.", participant, kinds)
                    continue
                for scan in scans:
                    own = [stage for stage in stages if stage.modality == scan.name.modality]
                    if options.dry_run:
                        print(*preview_scan(scan, own, settings, options), sep="\n")
                    else:
                        codes += _run_scan(scan, own, settings, options)
            handled += options.dry_run or _write_report(options, participant)
        except UserError as error:
            _log.error("%s", error)
            codes.append(error.exit_code)
    failures = [code for code in codes if code]
    if failures:
        _log.error("%d of %d tasks failed; the reasons stand above.", len(failures), len(codes))
        return failures[0] if len(set(failures)) == 1 else ExitCode.FAILURE
    if not handled:
        missing = "finished outputs" if options.reports_only else f"{' or '.join(modalities)} image"
        message = f"No {missing} matched. Check the dataset's path, the labels and the filters."
        raise UserError(message, ExitCode.NOTHING_SELECTED)
    return ExitCode.SUCCESS


def _find_scans(
    options: Options, participant: str, modalities: Sequence[str], wanted: EntityFilter
) -> list[Scan]:
    if not options.dwi_dir or "dwi" not in modalities:
        return find_scans(options.bids_dir, participant, modalities, wanted)
    scans = find_scans(options.bids_dir, participant, set(modalities) - {"dwi"}, wanted)
    if not (options.dwi_dir / f"sub-{participant}").is_dir():
        _log.warning("%s has no sub-%s, so no fibres are drawn.", options.dwi_dir, participant)
        return scans
    preprocessed = find_scans(options.dwi_dir, participant, ["dwi"], wanted)
    return scans + [replace(scan, is_raw=False) for scan in preprocessed]


def _run_scan(
    scan: Scan, stages: Sequence[Stage], settings: Mapping[str, Any], options: Options
) -> list[ExitCode]:
    codes: dict[str, ExitCode] = {}
    for stage in stages:
        if unmet := [name for name in stage.needs if codes.get(name) != ExitCode.SUCCESS]:
            _log.info("%s %s: skipped, because it needs %s", scan.stem, stage.name, unmet[0])
        else:
            codes[stage.name] = run_stage(stage, scan, settings.get(stage.name), options)
    return list(codes.values())


def _write_report(options: Options, participant: str) -> bool:
    order = list(STAGES)
    records = [one for one in read_records(options.output_dir, participant) if one.stage in order]
    sections = [
        {**asdict(record), "figures": read_figures(options.output_dir, record)}
        for record in sorted(records, key=lambda one: (one.source, order.index(one.stage)))
    ]
    if sections:
        summaries = [
            summary
            for name, stage in STAGES.items()
            if len(own := [one for one in records if one.stage == name]) > 1
            for summary in getattr(stage.load(), "summarise", lambda *_: [])(own, options)
        ]
        path = options.output_dir / f"sub-{participant}.html"
        write_atomically(path, participant_page(participant, sections, summaries))
        _log.info("Report: %s", path)
    return bool(sections)
