"""The stages and their order. Their modules load only when they run, which keeps --help fast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, cast

from bidsapp.dataset.scan import Scan

if TYPE_CHECKING:
    from bidsapp.workflow.job import Steps


@dataclass(frozen=True)
class Stage:
    """A stage runs once on each scan of its `modality`, after the stages that it `needs`.

    Its module in `stages` defines ``STEPS``. Its part of the report is the template of its name.
    """

    name: str
    modality: str
    needs: tuple[str, ...] = ()

    def load(self) -> "Steps":
        return cast("Steps", import_module(f"bidsapp.workflow.stages.{self.name}").STEPS)

    def takes(self, scan: Scan) -> bool:
        return scan.name.modality == self.modality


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


def plan_stages(
    requested: Sequence[str], modalities: Sequence[str] = (), *, has_surfaces: bool = False
) -> list[Stage]:
    """The requested stages (all, if none) and their prerequisites, in running order.

    With surfaces from elsewhere, the cortex is reconstructed only on request.
    """
    stages, wanted = dict(STAGES), set(requested or STAGES)
    if modalities:
        wanted = {name for name in wanted if stages[name].modality in modalities}
    if has_surfaces:
        stages["spectrum"] = replace(stages["spectrum"], needs=())
        wanted -= {"cortex"} - set(requested)
    for stage in reversed(stages.values()):
        if stage.name in wanted:
            wanted.update(stage.needs)
    return [stage for stage in stages.values() if stage.name in wanted]
