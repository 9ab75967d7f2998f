"""What a stage declares. The plan, the files, the group's tables and the docs follow from it.

Declarations import no numerical library, so that --help and the scheduler stay light.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, TypeVar, cast

from bidsapp.checks import Check, Checks
from bidsapp.checks.earlier import passed_on
from bidsapp.checks.voids import LABELS
from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.products import Product, Table, column, spellings
from bidsapp.dataset.scan import Scan

if TYPE_CHECKING:
    from bidsapp.stages.job import Steps

_Value = TypeVar("_Value")


class Scope(Enum):
    """A stage runs once on each scan, or once on all scans of a session or a participant."""

    SCAN = "scan"
    SESSION = "session"
    PARTICIPANT = "participant"


class Source(NamedTuple):
    """A folder outside the dataset that an input comes from, if the user gives this flag."""

    flag: str
    help: str

    @property
    def name(self) -> str:
        """In BIDS URIs."""
        return self.flag.removeprefix("--")


class Role(NamedTuple):
    """Files that a stage reads besides its scan. ``--ignore`` takes an optional role's `switch`.

    A role with a `source` can stand in for the stage that it `replaces`. One that `may_be_lost` is
    named for a contrast, and the stage goes on without a file of it that cannot be opened.
    """

    name: str
    find: Callable[[Scan, Surroundings], Sequence[Scan]]
    description: str
    is_needed: bool = False
    switch: str = ""
    source: Source | None = None
    replaces: "Stage | None" = None
    may_be_lost: bool = False


class Needs(NamedTuple):
    """An earlier stage. Its warnings are passed on, apart from the `harmless` ones."""

    stage: "Stage"
    harmless: Collection[str] = ()


@dataclass(frozen=True)
class Metric:
    """A key of the metrics file, with choices in braces as in a product's name.

    It is a column of the group's table unless it `is_detail`. The statistics correct the metrics
    of one `family` together, and take the logarithm if the family's name ends in ``log10``. A
    family that means something only "within" or only "between" people says so in `only`.
    """

    key: str
    description: str
    unit: str = ""
    family: str = ""
    is_detail: bool = False
    only: Literal["", "within", "between"] = ""


@dataclass(frozen=True)
class Detail(Generic[_Value]):
    """A value in a stage's record that later stages read. A record may lack one with a default."""

    key: str
    default: _Value | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage:
    """`steps` names the module whose ``STEPS`` do the work, which is imported on use.

    `version` is the last release that changed its results. Those of another are computed again.
    `extras` are the settings that only add or style files, and change no measure that is tested.
    It takes the scans of its `modality`, from the `source` if the user gave one. With a wider
    `scope` it runs where it has `least_scans` in `least_sessions`, and if it `is_by_scan` its
    metrics and tables are each scan's. `shown` are the metrics on the group's page. Its part of
    the report is the template of its name. One that
    `is_on_request` runs only if ``--stages`` names it. For a participant without its modality, it
    takes scans with the suffixes `stand_ins`. `reported` are the details that hold rows of a table
    for the report.
    """

    name: str
    version: str
    steps: str
    modality: str
    scope: Scope = Scope.SCAN
    least_scans: int = 1
    least_sessions: int = 1
    is_by_scan: bool = False
    is_on_request: bool = False
    stand_ins: Sequence[str] = ()
    source: Source | None = None
    needs: Sequence[Needs] = ()
    roles: Sequence[Role] = ()
    products: Sequence[Product] = ()
    metrics: Sequence[Metric] = ()
    checks: Checks = field(default_factory=Checks)
    reported: Mapping[str, Table] = field(default_factory=dict)
    shown: Sequence[str] = ()
    extras: Collection[str] = ()
    group_table: str = ""

    def __post_init__(self) -> None:
        for need in self.needs:
            if need.stage.scope is not Scope.SCAN or need.stage.modality != self.modality:
                raise ValueError(f"{self.name} can build only on stages of single {self.modality}")

    def load(self) -> "Steps[Any]":
        return cast("Steps[Any]", import_module(self.steps).STEPS)

    def takes(self, scan: Scan) -> bool:
        return scan.name.modality == self.modality or scan.suffix in self.stand_ins

    def has_enough(self, scans: Sequence[Scan]) -> bool:
        sessions = {scan.visit for scan in scans}
        return len(scans) >= self.least_scans and len(sessions) >= self.least_sessions

    @property
    def built_on(self) -> list[str]:
        return [need.stage.name for need in self.needs]

    @property
    def sources(self) -> list[Source]:
        return [one for one in (self.source, *(role.source for role in self.roles)) if one]

    @property
    def metrics_file(self) -> Product:
        name = f"desc-{self.name}_metrics.json"
        return Product(name, "The metrics below, the warnings, and what they void", kept="file")

    @property
    def all_checks(self) -> list[Check]:
        return [*self.checks, *map(passed_on, self.built_on)]

    def each_metric(self) -> Iterator[Metric]:
        for one in self.metrics:
            for key, chosen in spellings(one.key):
                yield replace(one, key=key, description=one.description.format(*chosen))

    def each_measure(self) -> Iterator[str]:
        """The names by which checks void its metrics, its tables' columns and its maps."""
        yield from (f"{self.name}.{one.key}" for one in self.each_metric())
        for product in (one for one in self.products if one.measure):
            if isinstance(product, Table):
                yield from (f"{product.measure}.{x}" for x in product.columns if x not in LABELS)
            else:
                yield from (product(*x).measure_name for _, x in spellings(product.template))

    @property
    def dictionary(self) -> Mapping[str, Mapping[str, str]]:
        """Of the columns of its group table."""
        columns = (one for one in self.each_metric() if not one.is_detail)
        return {one.key: column(one.description, one.unit) for one in columns}


class Task(NamedTuple):
    """One run of a stage. In a wider scope, its `scan` is the folder of its `members`."""

    stage: Stage
    scan: Scan
    members: Sequence[Scan]
    around: Surroundings

    @property
    def title(self) -> str:
        return f"{self.scan.stem} {self.stage.name}"
