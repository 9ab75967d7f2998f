"""Which participants and scans a run takes, and which stages run on them."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.finding.derived import find_fallbacks
from bidsapp.dataset.finding.discovery import choose_scans, list_participants
from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.finding.index import Index
from bidsapp.dataset.records import read_records
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.stages.declaration import Stage, Task
from bidsapp.stages.options import Options
from bidsapp.stages.registry import STAGES

_log = logging.getLogger(__name__)


def select_participants(options: Options) -> list[str]:
    return list(dict.fromkeys(options.participants or list_participants(options.bids_dir)))


def unknown_sessions(options: Options) -> Iterator[str]:
    """Warn of each session label that fits nobody, whose scans would be missed unseen."""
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
    """The scans that a run takes.

    A modality for which the user gave a source of its own is taken only from there.
    """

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
        selected: dict[Scan, Surroundings] = {}
        for index in dict.fromkeys(self._indices.values()):
            modalities = [name for name, source in self._indices.items() if source is index]
            if not (index.root / f"sub-{label}").is_dir():
                message = "%s has no sub-%s, so its %s is left out."
                _log.warning(message, index.root, label, " and ".join(modalities))
                continue
            images = index.images(label)
            accepted = [image for image in images if self._wanted.accepts(image.relative)]
            everything = [image.relative for image in images]
            around = Surroundings(accepted, everything, rules=self._wanted.by_suffix)
            scans = choose_scans(images, modalities, self._wanted)
            for modality in self._fallbacks.keys() & modalities:
                is_there = any(image.name.modality == modality for image in images)
                if not is_there or self._is_ignored(modality.lower(), label):
                    scans = [scan for scan in scans if scan.name.modality != modality]
                    scans = [*find_fallbacks(around, self._fallbacks[modality]), *scans]
            selected |= dict.fromkeys(scans, around)
        return selected

    def _is_ignored(self, switch: str, label: str) -> bool:
        """Ask ``--ignore``, or without that flag what the participant's results remember."""
        options = self._options
        if options.ignored or options.forgets:
            return switch in options.ignored
        records = read_records(options.output_dir, label)
        return any(
            switch in record.options.get("ignored", ()) for record in records if not record.built_on
        )


def plan_stages(options: Options) -> list[Stage]:
    """List the requested stages (or the usual ones) and their prerequisites, in running order.

    A stage for which another program's results stand in runs only on request, and so do
    the other stages that need it.
    """
    usual = [name for name, stage in STAGES.items() if not stage.is_on_request]
    stages, wanted = dict(STAGES), set(options.stages or usual)
    if options.modalities:
        wanted = {name for name in wanted if stages[name].modality in options.modalities}
    for stage in STAGES.values():
        stages[stage.name] = as_chosen(stage, options)
        replaced = {*stage.built_on} - {*stages[stage.name].built_on}
        # Another stage would bring it back as its prerequisite.
        others = (x for x in STAGES.values() if x is not stage and replaced & set(x.built_on))
        wanted -= {*replaced, *(other.name for other in others)} - set(options.stages)
    for stage in reversed(stages.values()):
        if stage.name in wanted:
            wanted.update(stage.built_on)
    return [stage for stage in stages.values() if stage.name in wanted]


def as_chosen(stage: Stage, options: Options) -> Stage:
    """Drop a stage's ignored inputs, and the earlier stages that a given folder replaces."""
    given = (role for role in stage.roles if role.source and role.source.flag in options.sources)
    replaced = {role.replaces.name for role in given if role.replaces}
    needs = [need for need in stage.needs if need.stage.name not in replaced]
    roles = [role for role in stage.roles if role.switch not in options.ignored]
    return replace(stage, needs=needs, roles=roles)


def plan_tasks(stages: Sequence[Stage], scans: Mapping[Scan, Surroundings]) -> Iterator[Task]:
    """Plan one participant's tasks: each scan through its stages, then the longitudinal ones."""
    for scan, around in scans.items():
        for stage in stages:
            if not stage.is_longitudinal and stage.takes(scan):
                yield Task(stage, scan, [scan], around)
    for stage in stages:
        members = [scan for scan in scans if stage.takes(scan)]
        if stage.is_longitudinal and stage.has_enough(members):
            yield Task(stage, members[0].whole(), members, scans[members[0]])


def without_blocked(task: Task, done: set[tuple[Scan, str]]) -> Task | None:
    """Keep the members on which all that the stage needs is `done`; None if they are too few."""
    needs = task.stage.built_on
    members = [scan for scan in task.members if all((scan, name) in done for name in needs)]
    return task._replace(members=members) if task.stage.has_enough(members) else None
