"""Check a dataset, and choose among a participant's images the scans that get results."""

import logging
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath

from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.names import MODALITIES, NIFTI, parse_name
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError

_log = logging.getLogger(__name__)

# Parts that differ in one of these were processed or distorted otherwise, and are not joined.
_SAME_IN_PARTS = ("dir", "space", "desc", "rec", "echo")


def check_dataset(bids_dir: Path, *, skip_validation: bool) -> None:
    """Refuse only what makes the folder no BIDS dataset at all."""
    if not bids_dir.is_dir() or not os.access(bids_dir, os.R_OK | os.X_OK):
        message = f"The dataset {bids_dir} is not a readable folder. Check the path and any mount."
        raise UserError(message, ExitCode.UNREADABLE_INPUT)
    if skip_validation:
        return
    path = bids_dir / "dataset_description.json"
    try:
        description = read_json(path, ExitCode.INVALID_DATASET)
    except UserError as error:
        advice = "Give the top folder of a BIDS dataset, or add --skip-bids-validation."
        raise UserError(f"{error} {advice}", error.exit_code) from error
    for key in ("Name", "BIDSVersion"):
        if key not in description:
            _log.warning("%s lacks the key %s, which BIDS requires.", path, key)


def list_participants(folder: Path) -> list[str]:
    """List the labels of a folder's participants, without ``sub-``."""
    with os.scandir(folder) as entries:
        names = [
            entry.name for entry in entries if entry.name.startswith("sub-") and entry.is_dir()
        ]
    return sorted(name.removeprefix("sub-") for name in names)


def choose_scans(
    images: Sequence[Scan], modalities: Collection[str], wanted: EntityFilter
) -> list[Scan]:
    """Choose the scans of these modalities, in the order of their names, with parts joined."""
    scans: dict[tuple[str, str], Scan] = {}
    # Names must not depend on the filter, or one run would overwrite another's results.
    t1w_stems = {scan.stem for scan in images if scan.suffix == "T1w" and _is_usable(scan)}
    candidates = [
        _told_apart(scan) if scan.suffix == "UNIT1" and scan.stem in t1w_stems else scan
        for scan in images
        if scan.name.modality in modalities
        and scan.name.extension in MODALITIES[str(scan.name.modality)].extensions
        and wanted.accepts(scan.relative)
    ]
    suffixes = {suffix.casefold() for kind in modalities for suffix in MODALITIES[kind].suffixes}
    for scan in (image for image in images if image.is_raw and not image.name.modality):
        words = scan.relative.name.casefold().partition(".")[0].split("_")
        if scan.name.extension in NIFTI and suffixes.intersection(words):
            _log.warning("%s is skipped: BIDS has no suffix %s.", scan.relative, scan.suffix)
    for scan in sorted(candidates, key=_preference):
        if not scan.name.is_magnitude:
            _log.info("%s is skipped: it is not a magnitude image.", scan.relative)
        elif not _is_usable(scan):
            _log.warning("%s is skipped: its name or folder does not follow BIDS.", scan.relative)
        elif (twin := scans.setdefault(_identity(scan), scan)) is not scan:
            _log.warning("%s is skipped: %s has the same entities.", scan.relative, twin.relative)
    ordered = sorted(scans.values(), key=lambda scan: scan.relative)
    joined = _join_echoes(list(_join_series(list(_join_chunks(ordered)))))
    return sorted(joined, key=lambda scan: scan.relative)


def _told_apart(scan: Scan) -> Scan:
    """Put the suffix, which outputs do not keep, into ``acq``, at its place in a BIDS name."""
    entities = scan.name.entities
    first = {key: entities[key] for key in ("sub", "ses", "task") if key in entities}
    renamed = first | {"acq": ""} | entities | {"acq": entities.get("acq", "") + scan.suffix}
    return replace(scan, own_stem=scan.name._replace(entities=renamed).stem("desc"))


def _identity(scan: Scan) -> tuple[str, str]:
    """What two scans may not share, or they would overwrite each other's outputs."""
    return scan.stem, scan.suffix if scan.name.modality == "micr" else str(scan.name.modality)


def _preference(scan: Scan) -> tuple[bool, int, PurePosixPath]:
    name = scan.name
    extensions = MODALITIES[str(name.modality)].extensions
    is_final = name.entities.get("desc", "preproc") == "preproc"
    return not is_final or scan.suffix == "UNIT1", extensions.index(name.extension), scan.relative


def _is_usable(scan: Scan) -> bool:
    return (
        scan.stem.partition("_")[0] == scan.relative.parts[0]
        and scan.relative.parent.name == MODALITIES[str(scan.name.modality)].datatype
        and scan.name.is_magnitude
    )


def _join_chunks(scans: Iterable[Scan]) -> Iterator[Scan]:
    """Join the chunks of each micrograph.

    Outputs do not keep the suffix, so micrographs that differ in it alone gain ``mod``.
    """
    images: dict[PurePosixPath, dict[str, list[Scan]]] = {}
    for scan in scans:
        if scan.name.modality == "micr":
            stem = scan.relative.with_name(scan.name.stem("chunk", "desc"))
            images.setdefault(stem, {}).setdefault(scan.suffix, []).append(scan)
        else:
            yield scan
    for stem, by_suffix in images.items():
        for suffix, chunks in by_suffix.items():
            mod = f"_mod-{suffix}" if len(by_suffix) > 1 else ""
            whole = stem.with_name(f"{stem.name}{mod}_{suffix}{chunks[0].name.extension}")
            yield replace(chunks[0], relative=whole, parts=tuple(chunks))


def _whole_of(scan: Scan) -> str:
    """The stem that the echoes of one acquisition share with their root mean square."""
    name = parse_name(f"{scan.stem}_")
    is_rms = "rms" in name.entities.get("rec", "").lower()
    return name.stem("echo", *["rec"] * is_rms)


def _join_echoes(scans: Sequence[Scan]) -> Iterator[Scan]:
    """Join a T1w's echoes into one scan, unless the scanner has done so."""
    acquisitions: dict[str, list[Scan]] = {}
    for scan in scans:
        if scan.name.modality == "T1w":
            acquisitions.setdefault(_whole_of(scan), []).append(scan)
        else:
            yield scan
    for stem, images in acquisitions.items():
        images.sort(key=lambda scan: scan.name.echo_number)
        echoes = [scan for scan in images if scan.name.echo_number]
        combined = [scan for scan in images if not scan.name.echo_number]
        if len(echoes) < 2:
            yield from images
        elif combined:
            _log.info("The echoes of %s are skipped: it combines them.", combined[0].relative)
            yield from combined
        else:
            yield replace(echoes[0], parts=tuple(echoes), own_stem=stem)


def _join_series(scans: Sequence[Scan]) -> Iterator[Scan]:
    """Join the parts of each diffusion series that has a MultipartID.

    The whole is named by the entities that its parts share, or if that is taken by its first.
    """
    series: dict[object, list[Scan]] = {}
    for scan in scans:
        series.setdefault(_series_key(scan), []).append(scan)
    stems = {}
    for key, (first, *others) in series.items():
        entities = first.name.entities
        differing = [
            k for k in entities if any(part.name.entities.get(k) != entities[k] for part in others)
        ]
        stems[key] = first.name.stem("desc", *differing), first.name.modality
    for key, parts in series.items():
        is_free = list(stems.values()).count(stems[key]) == 1
        joined = replace(parts[0], parts=tuple(parts), own_stem=stems[key][0] if is_free else "")
        yield joined if len(parts) > 1 else parts[0]


def _series_key(scan: Scan) -> object:
    with suppress(UserError):
        keys = scan.sidecar() if scan.suffix == "dwi" and scan.applicable(".bval") else {}
        if keys.get("MultipartID"):
            same = [keys["MultipartID"], keys.get("PhaseEncodingDirection"), scan.folder]
            return repr([*same, *map(scan.name.entities.get, _SAME_IN_PARTS)])
    return scan
