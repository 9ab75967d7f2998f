"""What a stage declares. The plan, the files, the group's tables and the docs follow from it.

Declarations import no numerical library, so that --help and the scheduler stay light.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from bidsapp.checks import Check, Checks, Finding
from bidsapp.checks.earlier import passed_on
from bidsapp.checks.voids import LABELS
from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.products import Product, Table, column, spellings
from bidsapp.dataset.records import Record
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing.ledger import Ledger

_Job = TypeVar("_Job")
_Value = TypeVar("_Value")


class Source(NamedTuple):
    """A folder outside the dataset that an input comes from, if the user gives this flag."""

    flag: str
    help: str

    @property
    def name(self) -> str:
        """The dataset's name in BIDS URIs."""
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


@dataclass(frozen=True, kw_only=True)
class Share:
    """One scan's part of a longitudinal outcome. With `is_left_out`, its findings say why."""

    findings: Sequence[Finding]
    metrics: Mapping[str, Any]
    is_left_out: bool = False


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a stage's run gives back, besides the files that it wrote.

    `metrics` are the declared ones. The WebP `pictures` and the `details` fill the report. A
    longitudinal stage gives its metrics as `shares`, one for each member.
    """

    findings: Sequence[Finding]
    metrics: Mapping[str, Any]
    pictures: Mapping[str, bytes]
    details: Mapping[str, Any]
    shares: Mapping[Scan, Share] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Steps(Generic[_Job]):
    """The code of a stage, as its ``steps.py`` provides it. Its jobs are those of `job.py`.

    Attributes
    ----------
    settings
        The dataclass of its parameters.
    peak_mb
        The memory that a worker needs to `run` this job.
    check
        May refuse a job from headers and small files, also in a dry run.
    causes
        What else its results depend on, such as cells of the users' tables, as JSON values.
    summarise
        Pictures of all a participant's scans, for the report. Their files go into its ledger.
    """

    settings: type[Any]
    run: Callable[[_Job], Outcome]
    peak_mb: Callable[[_Job], float]
    check: Callable[[_Job], object] = lambda _: None
    causes: Callable[[_Job], Sequence[object]] = lambda _: ()
    summarise: Callable[[Sequence[Record], Ledger], list[dict[str, Any]]] = lambda *_: []


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage:
    """A stage, as the scheduler, the reports and the docs know it. Its templates bear its name.

    Attributes
    ----------
    version
        The last release that changed its results. Those of another are computed again.
    load
        Imports its steps, and with them the numerical libraries.
    modality, source
        It takes the scans of this modality, from the source's folder if the user gave one.
    contrasts
        For an anatomical stage: the contrast of its scans, and then the suffixes of those that it
        takes in their place if a participant has none.
    is_longitudinal
        It runs once on all scans of a participant with two or more sessions, and not on each scan.
        Its metrics and tables are still each scan's.
    is_on_request
        It runs only if ``--stages`` names it.
    reported
        The details that hold rows of a table for the report.
    shown
        The metrics on the group's page.
    extras
        The settings that only add or style files, and change no measure that is tested.
    group_table
        Names the group's table of its metrics, if its own name does not.
    """

    name: str
    version: str
    load: Callable[[], Steps[Any]]
    modality: str
    contrasts: Sequence[str] = ()
    is_longitudinal: bool = False
    is_on_request: bool = False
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
            if need.stage.is_longitudinal or need.stage.modality != self.modality:
                raise ValueError(f"{self.name} can build only on stages of single {self.modality}")

    @property
    def fallback_contrasts(self) -> Sequence[str]:
        return self.contrasts[1:]

    def takes(self, scan: Scan) -> bool:
        return scan.name.modality == self.modality or scan.suffix in self.fallback_contrasts

    def has_enough(self, scans: Sequence[Scan]) -> bool:
        return len({scan.visit for scan in scans}) >= (2 if self.is_longitudinal else 1)

    def with_earlier(self) -> dict[str, "Stage"]:
        """List this stage and all that it is built on, directly or not, by name."""
        earlier = (entry for need in self.needs for entry in need.stage.with_earlier().items())
        return {**dict(earlier), self.name: self}

    @property
    def built_on(self) -> list[str]:
        return [need.stage.name for need in self.needs]

    @property
    def sources(self) -> list[Source]:
        return [source for source in (self.source, *(role.source for role in self.roles)) if source]

    @property
    def tables(self) -> list[Table]:
        return [product for product in self.products if isinstance(product, Table)]

    @property
    def metrics_file(self) -> Product:
        name = f"desc-{self.name}_metrics.json"
        return Product(name, "The metrics below, the warnings, and what they void", kept="file")

    @property
    def all_checks(self) -> list[Check]:
        return [*self.checks, *map(passed_on, self.built_on)]

    def each_metric(self) -> Iterator[Metric]:
        for metric in self.metrics:
            for key, chosen in spellings(metric.key):
                yield replace(metric, key=key, description=metric.description.format(*chosen))

    def each_measure(self) -> Iterator[str]:
        """Yield the names by which checks void its metrics, its tables' columns and its maps."""
        yield from (f"{self.name}.{metric.key}" for metric in self.each_metric())
        for product in (product for product in self.products if product.measure):
            if isinstance(product, Table):
                yield from (f"{product.measure}.{x}" for x in product.columns if x not in LABELS)
            else:
                yield from (product(*x).measure_name for _, x in spellings(product.template))

    @property
    def dictionary(self) -> Mapping[str, Mapping[str, str]]:
        """The data dictionary of its group table."""
        columns = (metric for metric in self.each_metric() if not metric.is_detail)
        return {metric.key: column(metric.description, metric.unit) for metric in columns}


class Task(NamedTuple):
    """One run of a stage. If that is longitudinal, its `scan` is the folder of its `members`."""

    stage: Stage
    scan: Scan
    members: Sequence[Scan]
    around: Surroundings

    @property
    def title(self) -> str:
        return f"{self.scan.stem} {self.stage.name}"
