"""The stages and their order. Their modules load only when they run, which keeps --help fast."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Stage:
    """A stage runs once on each scan with its `suffix`, after the stages that it `needs`.

    Its module in `stages` has a dataclass ``Settings`` and a function ``run(job) -> Outcome``.
    Its part of the report is the template of the same name.
    """

    name: str
    suffix: str
    needs: tuple[str, ...] = ()

    def load(self) -> ModuleType:
        return import_module(f"bidsapp.workflow.stages.{self.name}")


# Each stands after those that it needs.
STAGES = {
    stage.name: stage
    for stage in (Stage("tissue", "T1w"), Stage("cortex", "T1w", needs=("tissue",)))
}


def dependants_of(stage: Stage) -> list[Stage]:
    """The stages that build on this one, directly or not."""
    return [other for other in STAGES.values() if stage in plan_stages([other.name])[:-1]]


def plan_stages(requested: Sequence[str]) -> list[Stage]:
    """The requested stages (all, if none) and their prerequisites, in running order."""
    wanted = set(requested or STAGES)
    for stage in reversed(STAGES.values()):
        if stage.name in wanted:
            wanted.update(stage.needs)
    return [stage for stage in STAGES.values() if stage.name in wanted]
