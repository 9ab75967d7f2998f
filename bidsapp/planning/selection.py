"""Which participants and scans a run takes."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.finding.derived import find_stand_ins
from bidsapp.dataset.finding.discovery import choose_scans, list_participants
from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.finding.index import Index
from bidsapp.dataset.records import read_records
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.stages.declaration import Stage
from bidsapp.stages.options import Options

_log = logging.getLogger(__name__)


def select_participants(options: Options) -> list[str]:
    return list(dict.fromkeys(options.participants or list_participants(options.bids_dir)))


def unknown_sessions(options: Options) -> Iterator[str]:
    """A warning for each session label that fits nobody, whose scans would be missed unseen."""
    for session in options.sessions:
        folders = (
            root / f"sub-{label}" / f"ses-{session}"
            for root in (options.bids_dir, options.output_dir)
            for label in options.participants or (list_participants(root) if root.is_dir() else ())
        )
        if not any(map(Path.is_dir, folders)):
            yield f"No selected participant has the session ses-{session}."


def require_participant(options: Options, label: str) -> None:
    if "/" in label or not (options.bids_dir / f"sub-{label}").is_dir():
        message = f"{options.bids_dir} has no participant sub-{label}."
        raise UserError(message, ExitCode.NOTHING_SELECTED)


class Selection:
    """A modality for which the user gave a source of its own is taken only from there."""

    def __init__(self, options: Options, stages: Sequence[Stage], wanted: EntityFilter) -> None:
        raw = Index(
            options.bids_dir, database_dir=options.database_dir, may_write=not options.dry_run
        )
        self._wanted, self._indices = wanted, {stage.modality: raw for stage in stages}
        self._fallbacks: dict[str, list[str]] = {}
        self._options = options
        for stage in stages:
            if stage.contrasts:
                self._fallbacks.setdefault(stage.modality, []).extend(stage.fallback_contrasts)
            if stage.source and (folder := options.sources.get(stage.source.flag)):
                self._indices[stage.modality] = Index(folder, dataset=stage.source.name)

    def scans(self, label: str) -> dict[Scan, Surroundings]:
        found: dict[Scan, Surroundings] = {}
        for index in dict.fromkeys(self._indices.values()):
            modalities = [name for name, own in self._indices.items() if own is index]
            if not (index.root / f"sub-{label}").is_dir():
                message = "%s has no sub-%s, so its %s is left out."
                _log.warning(message, index.root, label, " and ".join(modalities))
                continue
            images = index.images(label)
            accepted = [one for one in images if self._wanted.accepts(one.relative)]
            everything = [one.relative for one in images]
            around = Surroundings(accepted, everything, rules=self._wanted.by_suffix)
            scans = choose_scans(images, modalities, self._wanted)
            for modality in self._fallbacks.keys() & modalities:
                is_there = any(image.name.modality == modality for image in images)
                if not is_there or self._is_ignored(modality.lower(), label):
                    scans = [scan for scan in scans if scan.name.modality != modality]
                    scans = [*find_stand_ins(around, self._fallbacks[modality]), *scans]
            found |= dict.fromkeys(scans, around)
        return found

    def _is_ignored(self, switch: str, label: str) -> bool:
        """Ask ``--ignore``, or without that flag what the participant's results remember."""
        options = self._options
        if options.ignored or options.forgets:
            return switch in options.ignored
        records = read_records(options.output_dir, label)
        return any(switch in one.options.get("ignored", ()) for one in records if not one.built_on)
