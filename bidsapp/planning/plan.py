"""Which stages run on what."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.scan import Scan
from bidsapp.stages.declaration import Stage, Task
from bidsapp.stages.options import Options
from bidsapp.stages.registry import STAGES


def plan_stages(options: Options) -> list[Stage]:
    """The requested stages (the usual ones, if none) and their prerequisites, in running order.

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
        wanted -= {*replaced, *(one.name for one in others)} - set(options.stages)
    for stage in reversed(stages.values()):
        if stage.name in wanted:
            wanted.update(stage.built_on)
    return [stage for stage in stages.values() if stage.name in wanted]


def as_chosen(stage: Stage, options: Options) -> Stage:
    """Without the inputs that are ignored, and the stages that a given folder stands in for."""
    given = (one for one in stage.roles if one.source and one.source.flag in options.sources)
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
            yield Task(stage, members[0].whole(of_session=False), members, scans[members[0]])


def without_blocked(task: Task, done: set[tuple[Scan, str]]) -> Task | None:
    """Only the members on which all that the stage needs is `done`; None if they are too few."""
    needs = task.stage.built_on
    members = [scan for scan in task.members if all((scan, name) in done for name in needs)]
    return task._replace(members=members) if task.stage.has_enough(members) else None
