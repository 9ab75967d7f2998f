"""What a stage's steps are given: their inputs, settings, reader and writer."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import chain
from typing import Any, Generic, TypeVar, cast

from bidsapp.checks.voids import Voids
from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.products import Product
from bidsapp.dataset.reading.earlier import DerivativeReader
from bidsapp.dataset.reading.mri.nifti import read_header
from bidsapp.dataset.records import Record, RecordLedger, read_record, read_records
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.methods import Finding
from bidsapp.stages.declaration import Detail, Role, Task
from bidsapp.stages.options import Options
from bidsapp.stages.voiding import Voiding

_Settings = TypeVar("_Settings")
_Value = TypeVar("_Value")


class NotApplicableError(Exception):
    """The scan is sound, but not of a kind for this stage. The message says why."""


class Job(Generic[_Settings]):
    """A task with its inputs found. Making one writes nothing.

    `progress` takes the name of the next step and the share of the stage that is done. In a
    longitudinal stage, `of` picks one of the `members`, as do the reader's and the writer's.
    """

    def __init__(
        self,
        task: Task,
        settings: _Settings,
        options: Options,
        progress: Callable[[str, float], None] = lambda *_: None,
    ) -> None:
        self.stage, self.scan, self.members, self.around = task
        self.settings, self.progress, output_dir = settings, progress, options.output_dir
        self.options, self.is_minimal = options, options.is_minimal
        self._surroundings = {
            role.name: _with_source(self.around, role, options) for role in self.stage.roles
        }
        self.earlier = {
            (scan, name): record
            for scan in self.members
            for name in self.stage.built_on
            if (record := read_record(output_dir, scan, name))
        }
        self._found = {
            (scan, role.name): role.find(scan, self._surroundings[role.name])
            for scan in self.members
            for role in self.stage.roles
        }
        self.inputs = [file for scan in self.members for file in scan.files]
        self.inputs += [file for files in self._found.values() for file in files]
        sources = [file.uri for file in self.inputs]
        products = [*self.stage.products, self.stage.metrics_file]
        readable = [product for need in self.stage.needs for product in need.stage.products]
        parameters = asdict(cast(Any, settings))
        self.ledger = RecordLedger(output_dir, self.scan, self.stage.name)
        self.writer = DerivativeWriter(self.ledger, self.scan, products, parameters, sources)
        if contrasts := self.stage.contrasts:
            main = self.scan.suffix if self.scan.suffix in contrasts else contrasts[0]
            inherited = (x for record in self.earlier.values() for x in record.contrasts)
            self.writer.contrasts += dict.fromkeys([main, *inherited])
        spare = {name for record in self.earlier.values() for name in record.spare}
        self.reader = DerivativeReader(output_dir, self.scan, readable, sources, spare)

    def check(self) -> None:
        """Raise if the stage cannot take this job. Its own check says more, and comes first."""
        self.stage.load().check(self)
        for role in (role for role in self.stage.roles if role.is_needed):
            if lacking := [scan for scan in self.members if not self.files(role, scan)]:
                raise NotApplicableError(f"{lacking[0].on_disk} has no {role.name}.")

    def files(self, role: Role, of: Scan | None = None) -> Sequence[Scan]:
        """List a role's files. There are none if the user ignores it."""
        return self._found.get((of or self.scan, role.name), ())

    def surroundings(self, role: Role) -> Surroundings:
        """Give the scan's surroundings, with the folder that the user gave for this role."""
        return self._surroundings.get(role.name, self.around)

    def companion(self, role: Role, of: Scan | None = None) -> Scan | None:
        return next(iter(self.files(role, of)), None)

    def detail(self, detail: Detail[_Value], of: Scan | None = None) -> _Value:
        records = (
            record for (scan, _), record in self.earlier.items() if scan == (of or self.scan)
        )
        stored = (record.details[detail.key] for record in records if detail.key in record.details)
        return cast(_Value, next(stored, detail.default))

    def has(self, product: Product) -> bool:
        """Tell whether an earlier stage wrote this."""
        name = str(self.scan.beside(product.name))
        return any(name in record.outputs for record in self.earlier.values())

    def voiding(self, record: Record) -> Voiding:
        """Work out what is void of the participant's results, with this as the stage's record."""
        others = read_records(self.options.output_dir, self.scan.participant)
        earlier = (other for other in others if other.stage != self.stage.name)
        return Voiding([*earlier, record], self.stage.with_earlier())

    def voids(self, findings: Sequence[Finding], details: Mapping[str, Any]) -> Voids:
        """Work out what is void, for files that the writer cannot void afterwards."""
        record = Record(
            stage=self.stage.name,
            source=str(self.scan.relative),
            stem=self.scan.own_stem,
            status="done",
            version="",
            built_on=self.stage.built_on,
            findings=list(map(asdict, findings)),
            details=dict(details),
        )
        return self.voiding(record).of(record)

    def voxel_count(self) -> int:
        """Count the MRI scans' voxels in all their volumes. The echoes of a T1w become one."""
        parts = (scan.files if scan.suffix == "dwi" else [scan] for scan in self.members)
        files = chain.from_iterable(parts)
        return sum(math.prod(read_header(file, is_series=True)[0]) for file in files)


def _with_source(around: Surroundings, role: Role, options: Options) -> Surroundings:
    if not role.source:
        return around
    return replace(
        around, source=options.sources.get(role.source.flag), source_name=role.source.name
    )
