"""The command line: arguments in, exit code out."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from bidsapp import __version__
from bidsapp.errors import ExitCode, UserError
from bidsapp.workflow.launch import launch, launch_demo
from bidsapp.workflow.options import LEVELS, Options
from bidsapp.workflow.plan import STAGES

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run Kopfwerk as the `kopfwerk` command does, and return its exit code."""
    try:
        parser = _parser()
        given = vars(parser.parse_intermixed_args(arguments))
        demo_dir = given.pop("demo")
        positional = [given[name] for name in ("bids_dir", "output_dir", "level")]
        if demo_dir is not None:
            if any(positional) or given["dry_run"]:
                parser.error(
                    "--demo takes the place of BIDS_DIR, OUTPUT_DIR, the level and --dry-run"
                )
            given.update(bids_dir=demo_dir / "bids", output_dir=demo_dir / "derivatives")
            return int(launch_demo(Options(**given)))
        if not all(positional):
            parser.error("give BIDS_DIR, OUTPUT_DIR and the level, or --demo DIR")
        if given["level"] not in LEVELS:
            message = f"Unknown analysis level {given['level']!r}; use {' or '.join(LEVELS)}."
            raise UserError(message, ExitCode.UNKNOWN_LEVEL)
        if (given["model"] or given["contrast"]) and not (
            given["model"] and given["level"] == "group"
        ):
            parser.error("--model belongs to the group level, and --contrast needs it")
        if given["dry_run"] and (given["level"] == "group" or given["reports_only"]):
            parser.error("--dry-run belongs to the participant level, without --reports-only")
        return int(launch(Options(**given)))
    except UserError as error:
        print(f"kopfwerk: {error}", file=sys.stderr)
        return int(error.exit_code)
    except KeyboardInterrupt:
        print("kopfwerk: interrupted. The same command resumes the run.", file=sys.stderr)
        return int(ExitCode.INTERRUPTED)
    except SystemExit as finished:  # --help and --version
        return int(finished.code or 0)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # The specification reserves argparse's own exit code, 2.
        raise UserError(f"{message}. See kopfwerk --help.", ExitCode.USAGE)


def _parser() -> _Parser:
    parser = _Parser(
        prog="kopfwerk",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]\n"
        "       %(prog)s --demo DIR",
        description="Tissue, cortex, skull, fibres and axons from a BIDS dataset, with reports.",
        epilog="Underscores may replace the hyphens inside any long option.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("bids_dir", nargs="?", type=Path, metavar="BIDS_DIR", help="the dataset; it is only read")
    add(
        "output_dir", nargs="?", type=Path, metavar="OUTPUT_DIR", help="for derivatives and reports"
    )
    add("level", nargs="?", metavar="{participant,group}", help="process scans, or compare them")
    add("--demo", type=Path, metavar="DIR", help="simulate a dataset in DIR and process it")
    add("--version", action="version", version=f"kopfwerk {__version__}")

    def option(*names: str, dest: str, help: str, **how: Any) -> None:
        add(*names, dest=dest, help=help, **how)
        if others := {"--" + name[2:].replace("-", "_") for name in names if "-" in name[2:]}:
            add(*sorted(others), dest=dest, help=argparse.SUPPRESS, **how)

    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    option(
        "--participant-label",
        dest="participants",
        metavar="LABEL",
        **many,
        type=lambda text: text.removeprefix("sub-"),
        help="only these participants",
    )
    option(
        "--session-label",
        "--session-id",
        dest="sessions",
        metavar="LABEL",
        **many,
        type=lambda text: text.removeprefix("ses-"),
        help="only these sessions",
    )
    option(
        "--bids-filter-file",
        dest="filter_file",
        type=Path,
        metavar="JSON",
        help='only scans with these entities, as in {"t1w": {"acquisition": "mprage"}}',
    )
    option(
        "--stages",
        dest="stages",
        choices=list(STAGES),
        **many,
        help="only these stages and what they need (default: all that have input)",
    )
    option(
        "--fs-subjects-dir",
        dest="freesurfer_dir",
        type=Path,
        metavar="DIR",
        help="take the spectrum from FreeSurfer's surfaces, and skip the cortex stage",
    )
    option(
        "--dwi-derivatives",
        dest="dwi_dir",
        type=Path,
        metavar="DIR",
        help="take diffusion images from this preprocessed dataset, such as QSIPrep's",
    )
    option(
        "--model",
        dest="model",
        metavar="FORMULA",
        help='for the group level, as in "age + sex + tiv_ml"',
    )
    option(
        "--contrast",
        dest="contrast",
        metavar="NAME",
        help="the model's variable to test (default: its first)",
    )
    option("--config", dest="config_file", type=Path, metavar="TOML", help="method parameters")
    option(
        "--nprocs",
        "--n-cpus",
        "--nthreads",
        "--n-procs",
        dest="cpus",
        type=_count,
        metavar="N",
        help="processor cores to use in all (default: all that this job may use)",
    )
    option(
        "--omp-nthreads",
        dest="threads_per_process",
        type=_count,
        metavar="N",
        help="at most this many threads in one process",
    )
    option(
        "--mem-mb",
        "--mem",
        dest="memory_mb",
        type=_megabytes,
        metavar="MB",
        help="memory at hand, such as 4000 or 4G; a scan that may need more is warned of",
    )
    option(
        "--mem-gb",
        dest="memory_mb",
        type=lambda text: _megabytes(text, "G"),
        metavar="GB",
        help="the same in gigabytes",
    )
    option(
        "-w",
        "--work-dir",
        dest="work_dir",
        type=Path,
        metavar="DIR",
        help="for caches (default: a folder among the system's temporary files)",
    )
    option(
        "--skip-bids-validation",
        dest="skip_validation",
        action="store_true",
        help="accept a dataset without a valid dataset_description.json",
    )
    option(
        "--reports-only",
        dest="reports_only",
        action="store_true",
        help="rebuild the reports from finished outputs",
    )
    option(
        "--dry-run",
        dest="dry_run",
        action="store_true",
        help="list what would run and what is skipped, and write nothing",
    )
    option("-v", "--verbose", dest="verbosity", action="count", default=0, help="log more detail")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, got {text!r}")
    return int(text)


def _megabytes(text: str, default_unit: str = "M") -> float:
    match = re.fullmatch(r"(\d+\.?\d*) *(?:([MGT])B?)?", text.upper())
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"expected a size such as 4000 or 4G, got {text!r}")
    return float(match[1]) * {"M": 1, "G": 1e3, "T": 1e6}[match[2] or default_unit]
