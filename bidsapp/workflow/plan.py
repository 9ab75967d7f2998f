"""The stages and their order. Their modules load only when they run, which keeps --help fast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Stage:
    """A stage runs once on each scan of its `modality`, after the stages that it `needs`.

    Its module in `stages` has a dataclass ``Settings`` and a function ``run(job) -> Outcome``.
    If it reads further input files, ``companions(scan, options)`` returns their paths by name.
    ``check(scan, companions, settings)`` may refuse a scan from its headers, also in a dry run.
    ``summarise(records, options)`` may add pictures of all a participant's scans to the report.
    Its part of the report is the template of the same name.
    """

    name: str
    modality: str
    needs: tuple[str, ...] = ()

    def load(self) -> ModuleType:
        return import_module(f"bidsapp.workflow.stages.{self.name}")


# Each stands after those that it needs.
STAGES = {
    stage.name: stage
    for stage in (
        Stage("tissue", "T1w"),
        Stage("cortex", "T1w", needs=("tissue",)),
        Stage("spectrum", "T1w", needs=("cortex",)),
        Stage("head", "T1w", needs=("tissue",)),
        Stage("fibres", "dwi"),
        Stage("axons", "micr"),
    )
}


def plan_stages(requested: Sequence[str], *, has_surfaces: bool = False) -> list[Stage]:
    """The requested stages (all, if none) and their prerequisites, in running order.

    With surfaces from elsewhere, the cortex is reconstructed only on request.
    """
    stages, wanted = dict(STAGES), set(requested or STAGES)
    if has_surfaces:
        stages["spectrum"] = replace(stages["spectrum"], needs=())
        wanted -= {"cortex"} - set(requested)
    for stage in reversed(stages.values()):
        if stage.name in wanted:
            wanted.update(stage.needs)
    return [stage for stage in stages.values() if stage.name in wanted]
