"""What the user asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

LEVELS = ("participant", "group")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of one command.

    Empty selections select everything, and None leaves a limit to the machine.

    `sources` are the folders of other programs' results, by their flags. `lists_jobs` is a kind of
    `dry_run`.
    """

    bids_dir: Path
    output_dir: Path
    level: str
    participants: Sequence[str] = ()
    sessions: Sequence[str] = ()
    filter_file: Path | None = None
    stages: Sequence[str] = ()
    modalities: Sequence[str] = ()
    ignored: Sequence[str] = ()
    output_spaces: Sequence[str] = ()
    outputs: str = "all"
    sources: Mapping[str, Path] = field(default_factory=dict)
    database_dir: Path | None = None
    model: str | None = None
    contrast: str | None = None
    exclude_file: Path | None = None
    exclude_outliers: bool = False
    atlases: Sequence[str] = ()
    export_fmriprep: bool = False
    config_file: Path | None = None
    forgets: bool = False
    cpus: int | None = None
    threads_per_process: int | None = None
    memory_mb: float | None = None
    work_dir: Path | None = None
    skip_validation: bool = False
    reports_only: bool = False
    dry_run: bool = False
    lists_jobs: bool = False
    verbosity: int = 0

    @property
    def is_minimal(self) -> bool:
        return self.outputs == "minimal"

    @property
    def places(self) -> dict[str, Path]:
        """The paths that were given, by the names that stand for them in stored messages."""
        given = {
            "BIDS_DIR": self.bids_dir,
            "OUTPUT_DIR": self.output_dir,
            "WORK_DIR": self.work_dir,
            "the file of --exclude": self.exclude_file,
            "the file of --config": self.config_file,
            **{
                x.strip("-").replace("-", "_").upper(): folder for x, folder in self.sources.items()
            },
            **{Path(atlas).name: Path(atlas) for atlas in self.atlases},
        }
        return {name: path for name, path in given.items() if path}
