"""A second derivative dataset with only what fMRIPrep's ``--derivatives`` asks for.

Its queries ignore entities such as ``atlas`` and ``run``. In the whole output they would match
several files where one is expected.
"""

import logging
from collections import Counter
from pathlib import Path

from bidsapp.atlas.fsaverage import SIDES
from bidsapp.atlas.terms import TERMS_FILE, terms_text
from bidsapp.checks.measures import EXPORTED_ANATOMY, EXPORTED_SURFACES
from bidsapp.dataset.annex import require_fetched
from bidsapp.dataset.group_folder import GroupFolder
from bidsapp.dataset.reading.earlier import NotKeptError
from bidsapp.dataset.writing.ledger import has_content
from bidsapp.dataset.writing.output_folder import DESCRIPTION
from bidsapp.errors import ExitCode, UserError
from bidsapp.group.study import Entry, Study
from bidsapp.stages import cortex, tissue

_log = logging.getLogger(__name__)

_FOLDER, _PART = "sourcedata/fmriprep", "fmriprep"
_STAGES = ("tissue", "cortex")
_TISSUES = ("GM", "WM", "CSF")
# Before 25.1, fMRIPrep sorts the three maps by name, and takes them for GM, WM and CSF. It ignores
# `seg`, so the tissues' numbers there bring them into that order.
_RENAMED = {
    name: f"seg-{number}_{name}"
    for number, fraction in enumerate(map(tissue.FRACTION, _TISSUES), 1)
    for name in (fraction.name, fraction.beside(".json"))
}
VOLUMES = (
    *(tissue.CORRECTED, tissue.MASK, tissue.LABELS, tissue.TO_TEMPLATE, tissue.FROM_TEMPLATE),
    *map(tissue.FRACTION, _TISSUES),
)
_SURFACES = [
    product
    for hemi in SIDES
    for product in (
        *(cortex.SURFACE(hemi, kind) for kind in ("white", "pial", "midthickness", "sphere")),
        *(cortex.MAP(hemi, kind) for kind in ("thickness", "sulc", "curv")),
        cortex.ALIGNED_SPHERE(hemi),
    )
]


def export_for_fmriprep(study: Study) -> None:
    """Export each session's first T1w that is not left out, in place of any earlier export."""
    if not study.finished("tissue"):
        message = "--export-fmriprep needs results of the tissue stage, and none are selected."
        raise UserError(message, ExitCode.NOTHING_SELECTED)
    chosen: dict[str, Entry] = {}
    for entry in (entry for entry in study.usable("tissue") if entry.scan.name.modality):
        if entry.voids["tissue"].has(EXPORTED_ANATOMY):
            study.warn(f"fMRIPrep gets nothing of {entry.scan.stem}. Its report says what is void.")
        elif (first := chosen.setdefault(entry.scan.visit, entry)) is not entry:
            _log.info("fMRIPrep gets %s, and not %s.", first.scan.stem, entry.scan.stem)
    exported: dict[str, list[Entry]] = {entry.scan.participant: [] for entry in study.entries}
    for entry in chosen.values():
        if any(record.spare for stage in _STAGES if (record := entry.done(stage))):
            study.warn(f"{NotKeptError(entry.scan)} Until then, fMRIPrep gets nothing of it.")
        else:
            exported[entry.scan.participant].append(entry)
    top, folder = GroupFolder(study.output_dir), study.output_dir / _FOLDER
    described = {
        f"{_FOLDER}/{x}": (top.path / x).read_bytes() for x in (DESCRIPTION, ".bidsignore")
    }
    top.replace(_PART, described | {f"{_FOLDER}/{TERMS_FILE}": terms_text().encode()}, {})
    for label, entries in exported.items():
        # Unlike symbolic links, hard ones still work when only this folder is mounted.
        files = {
            f"{_FOLDER}/{scan.beside(_RENAMED.get(x, x))}": study.output_dir / scan.beside(x)
            for scan, names in ((entry.scan, _file_names(entry)) for entry in entries)
            for x in names
        }
        try:
            _require_present(list(files.values()))
        except UserError as error:
            study.warn(f"{error} Until then, fMRIPrep gets nothing of sub-{label}.")
            files = {}
        about = {"sources": [x.identity["source"] for x in entries], "results": _results(entries)}
        top.replace(f"{_PART}/sub-{label}", files, about if files else {})
    if max(Counter(entry.scan.participant for entry in chosen.values()).values(), default=0) > 1:
        _log.info(
            "Some participants have several sessions. fMRIPrep 25.2 can take each by itself. "
            "For earlier ones, export one with --session-label."
        )
    _log.info(
        "For --derivatives of fMRIPrep 24.1.1 or later (23.2 to 24.1.0 stop at the warp): %s",
        folder,
    )


def remove_stale_exports(study: Study) -> None:
    """Remove exports of scans that are gone, left out, void or new. A selection cannot tell."""
    kept = (x for x in study.finished("tissue") if not x.voids["tissue"].has(EXPORTED_ANATOMY))
    usable = {x.identity["source"]: x for x in kept if not x.left_out}
    for part in () if study.selection else study.folder.parts(f"{_PART}/*"):
        about = study.folder.ledger(part).about
        entries = [usable[source] for source in about["sources"] if source in usable]
        results = _results(entries)
        if len(entries) < len(about["sources"]) or about.get("results", results) != results:
            study.folder.remove(part)
            message = "%s/%s was out of date, and was removed. --export-fmriprep makes it again."
            _log.warning(message, _FOLDER, part.removeprefix(f"{_PART}/"))


def _results(entries: list[Entry]) -> list[str]:
    return [entry.records["tissue"].fingerprint for entry in entries]


def _require_present(paths: list[Path]) -> None:
    require_fetched(paths)
    if absent := [path for path in paths if not has_content(path)]:
        message = f"{absent[0]} is missing. The participant level makes it again."
        raise UserError(message, ExitCode.UNREADABLE_INPUT)


def _file_names(entry: Entry) -> list[str]:
    """List a scan's files. fMRIPrep takes surfaces only if both sides have sound ones."""
    record, beside = entry.done("cortex"), entry.scan.beside
    has_surfaces = record and all(
        str(beside(product.name)) in record.outputs for product in _SURFACES
    )
    has_surfaces = has_surfaces and not entry.voids["cortex"].has(EXPORTED_SURFACES)
    products = (*VOLUMES, *(_SURFACES if has_surfaces else ()))
    names = [name for product in products for name in (product.name, product.beside(".json"))]
    return [*names, tissue.LABELS.beside(".tsv")]
