"""The group level: tables, outliers, statistics and one page, from the participants' outputs."""

import logging
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from bidsapp.dataset.annex import is_unfetched
from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.pictures import archive_path, read_pictures
from bidsapp.dataset.privacy import without_paths
from bidsapp.dataset.records import Record
from bidsapp.dataset.writing.output_folder import dataset_name
from bidsapp.errors import ExitCode, UserError
from bidsapp.group import quality
from bidsapp.group.age_curves import age_curves
from bidsapp.group.atlases import collect_atlases, load_atlases
from bidsapp.group.axons import compare_axons, draw_sholl
from bidsapp.group.columns import describe
from bidsapp.group.enigma import write_enigma_tables
from bidsapp.group.exclusion import (
    exclude_listed,
    exclude_outliers,
    exclude_poorer_repeats,
    exclude_strangers,
)
from bidsapp.group.figures import draw_spectra
from bidsapp.group.fmriprep import export_for_fmriprep, remove_stale_exports
from bidsapp.group.gathering import gather_study
from bidsapp.group.likeness import unlike_results
from bidsapp.group.maps import add_vertex_maps, add_voxel_maps
from bidsapp.group.measures import tabular_families
from bidsapp.group.models import model_part, store_model, stored_models
from bidsapp.group.remembered import recall_choices
from bidsapp.group.settings import Settings
from bidsapp.group.statistics import Tester
from bidsapp.group.study import TABLES, Entry, Study
from bidsapp.group.tables import Parts, Row, collect_parts, scan_rows, write_scan_table
from bidsapp.group.upkeep import basis_of, remove_stale_parts
from bidsapp.group.whole_study import write_study_table
from bidsapp.methods.cohort.formula import ModelError, normal_name
from bidsapp.planning.remembered import changed_settings
from bidsapp.report.pages import group_page
from bidsapp.stages.options import Options
from bidsapp.stages.registry import STAGES

_log = logging.getLogger(__name__)

# These make a page of 10 MB, which any browser opens.
_MOST_PICTURES = 1000
_RATED = {"tissue": quality.COLUMNS, "fibres": quality.DIFFUSION_COLUMNS}


def run_group(options: Options, wanted: EntityFilter, settings: Settings | None) -> ExitCode:
    study = gather_study(options, wanted)
    if not study.tested_stages:
        _refuse_empty(study)
    choices, atlases = recall_choices(study, settings), load_atlases(options.atlases)
    settings = choices.settings
    exclude_listed(study, [*choices.exclusions, *choices.of_the_study])
    exclude_strangers(study)
    _choose_columns(study, settings)
    tables = {stage: scan_rows(study, stage) for stage in study.stages}
    if "tissue" in tables:
        quality.mark_outliers(study, tables["tissue"], settings)
    if "fibres" in tables:
        quality.mark_diffusion_outliers(study, tables["fibres"], settings)
    if choices.exclude_outliers:
        if not tables.keys() & _RATED:
            study.warn(
                "Outliers are found among the tissue and fibres results, and none are selected."
            )
        for stage in _RATED:
            exclude_outliers(tables.get(stage, {}))
    exclude_poorer_repeats(study, tables)
    unlike = unlike_results(study)
    for reason in unlike.values():
        study.warn(reason)
    refusals = [reason for stage, reason in unlike.items() if stage in study.tested_stages]
    try:
        model = None if refusals else options.model
        tester = Tester(study, model, options.contrast, settings) if model else None
    except ModelError as error:
        raise UserError(str(error), ExitCode.USAGE) from error

    for stage, rows in tables.items():
        rated = describe(_RATED.get(stage, ()), {})
        declared = STAGES[stage]
        write_scan_table(
            study, declared.group_table or stage, rows, {**declared.dictionary, **rated}
        )
    left_out = [
        entry.identity | {"reason": "; ".join(entry.left_out)}
        for entry in study.entries
        if entry.left_out
    ]
    for message in (*study.notes, *(f"{x['source']} is left out: {x['reason']}" for x in left_out)):
        _log.info("%s", message)
    parts = collect_parts(study) | collect_atlases(study, atlases)
    write_study_table(study, tables, parts)
    write_enigma_tables(study, parts)
    if tester:
        tester.add_rows(tabular_families(study, parts))
        add_vertex_maps(study, tester)
        add_voxel_maps(study, tester, settings.smoothing_fwhm_mm)
        if not tester.result.families:
            raise UserError("The model could not be fitted to any measure.", ExitCode.USAGE)
        _log.info("%s", tester.result.families[0]["test"])
    if options.export_fmriprep:
        export_for_fmriprep(study)
    part = model_part(study, tester.result, settings, left_out) if tester else ""
    remove_stale_parts(study, {*study.files, *((part, "statistics") if tester else ())})
    remove_stale_exports(study)
    if tester:
        store_model(study, part, tester.result, left_out)
    column = _group_column(study, tester, settings)
    page = group_page(
        tables={stage: list(rows.values()) for stage, rows in tables.items()},
        stages=STAGES,
        unfinished=_unfinished(study, tables),
        sheet=_contact_sheet(study, tables.get("tissue", {})),
        curves=list(age_curves(study)),
        left_out=left_out,
        statistics=tester.result if tester else None,
        models=stored_models(study),
        spectra=_spectra(study, parts["spectra"], column) if "spectra" in parts else None,
        axons=None if "axons" in unlike else compare_axons(study, column, settings),
        sholl=draw_sholl(study, column),
        problems=study.problems,
        notes=study.notes,
        to_top="../" * study.folder.prefix.count("/"),
        settings=settings,
    )
    study.add_file("group.html", page)
    basis = basis_of(study)
    for name, files in study.files.items():
        study.folder.replace(name, files, basis | (choices.stored if name == TABLES else {}))
    _log.info("Report: %s", study.folder.path / "group.html")
    if options.model and refusals:
        raise UserError(f"Nothing was tested. {refusals[0]}", ExitCode.BAD_DATA)
    return ExitCode.SUCCESS


def _refuse_empty(study: Study) -> NoReturn:
    """Refuse a study without scans.

    If everyone is gone, so are the group's files. A nameless dataset may be a wrong path.
    """
    if dataset_name(study.options.bids_dir) and not (study.stages or study.selection):
        remove_stale_parts(study, set())
        remove_stale_exports(study)
        study.folder.remove(TABLES, keeps=("settings", "exclusions", "exclude_outliers"))
    message = f"{study.output_dir} holds no matching results. Run the participant level first."
    raise UserError(message, ExitCode.NOTHING_SELECTED)


def _choose_columns(study: Study, settings: Settings) -> None:
    participants = study.participants
    for key, name in changed_settings(settings).items():
        if key.endswith("_column") and name and not study.column(normal_name(name)):
            message = (
                f"{key} is {name!r}, but the participants' tables have no such column. They have: "
                f"{', '.join(participants.names) or 'none'}. Correct it under [group] in --config."
            )
            if key == "group_column":
                raise UserError(message, ExitCode.USAGE)
            study.warn(message)  # A study of one site has no such column, and may share a config.
    participants.choose_shared(
        [normal_name(settings.group_column), normal_name(settings.site_column)]
    )
    study.notes += [
        note for name in participants.shared for note in participants.columns[name].notes
    ]
    if private := [name for name in participants.names if name not in participants.shared]:
        study.notes.append(
            f"Not in the tables, as dates, identifiers or free text: {', '.join(private)}. "
            "For a category, list its Levels in participants.json."
        )


def _group_column(study: Study, tester: Tester | None, settings: Settings) -> str:
    """Find the contrast's first category that is one of the users' columns, if it has one."""
    categories = [name for name in tester.categories if study.column(name)] if tester else []
    return categories[0] if categories else normal_name(settings.group_column)


def _unfinished(study: Study, tables: Mapping[str, Mapping[Entry, Row]]) -> list[Row]:
    """List the unfinished stages, but not as missing where one that they need is listed."""
    unfinished = []
    for stage, rows in tables.items():
        for entry, row in rows.items():
            record = entry.records.get(stage)
            is_blocked = any(
                name in tables and not entry.done(name) for name in STAGES[stage].built_on
            )
            if row["status"] != "done" and (record or not is_blocked):
                _log.warning("%s has no %s result (%s).", row["source"], stage, row["status"])
                error = without_paths(record.error, study.options.places) if record else ""
                unfinished.append(row | {"stage": stage, "error": error})
    return unfinished


def _contact_sheet(study: Study, rows: Mapping[Entry, Row]) -> list[Row]:
    """Collect the thumbnails, worst first. In a large study, only the worst and the outliers."""

    def badness(entry: Entry) -> tuple[Any, ...]:
        return not rows[entry]["outlier"], rows[entry]["iqr_rps"] + rows[entry]["noise_rps"]

    sheet: list[Row] = []
    for entry in sorted((row for row in rows if row.done("tissue")), key=badness):
        if len(sheet) < _MOST_PICTURES or rows[entry]["outlier"]:
            sheet.append(rows[entry] | {"picture": _thumbnail(study, entry.records["tissue"])})
    return sheet


def _thumbnail(study: Study, record: Record) -> bytes | None:
    output_dir, scan = study.output_dir, record.scan(study.output_dir)
    wanted = {key: figure for key, figure in record.figures.items() if key == "thumbnail"}
    paths = archive_path(output_dir, scan), *(output_dir / figure for figure in wanted.values())
    try:
        return read_pictures(output_dir, scan, wanted).get("thumbnail")
    except UserError as error:
        advice = f"Pictures are not here. Fetch them: datalad get {output_dir}"
        study.warn(advice if any(map(is_unfetched, paths)) else str(error))
        return None


def _spectra(study: Study, parts: Parts, column: str) -> bytes | None:
    people: dict[str, dict[str, list[Any]]] = {}
    whole = (x for x in parts.of_scan if not x.voids["spectrum"].of("spectra.convexity"))
    if not (entries := [entry for entry in whole if not entry.left_out]):
        return None
    count = 1 + min(int(max(table["degree"])) for table in parts.of_scan.values())
    for entry, group in zip(entries, study.texts(column, entries), strict=True):
        spectrum = parts.of_scan[entry]
        power = np.array([spectrum[key] for key in ("radius", "convexity", "curvature")])
        sides = power[:, np.array(spectrum["degree"]) < count].reshape(3, -1, count)
        people.setdefault(group or "all", {}).setdefault(entry.scan.participant, []).append(
            sides.mean(axis=1)
        )
    return draw_spectra(
        {
            group: np.array([np.mean(spectra, axis=0) for spectra in members.values()])
            for group, members in people.items()
        }
    )
