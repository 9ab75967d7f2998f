"""The arguments: their spellings, their help and the rules among them."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from bidsapp import __version__
from bidsapp.atlas import PARCELLATIONS, SPACE
from bidsapp.dataset.names import MODALITIES
from bidsapp.dataset.text import read_text
from bidsapp.errors import ExitCode, UserError
from bidsapp.stages.options import LEVELS
from bidsapp.stages.registry import STAGES
from bidsapp.stages.tissue import LINEAR_SPACES

# The BIDS execution specification has names of its own for the two levels.
LEVEL_NAMES = dict(zip((*LEVELS, "subject", "dataset"), LEVELS * 2, strict=True))
_SOURCES = list(dict.fromkeys(source for stage in STAGES.values() for source in stage.sources))
_ROLES = [role for stage in STAGES.values() for role in stage.roles]
MEANINGS = {
    ExitCode.FAILURE: "Failures of several kinds, or a fault in Kopfwerk",
    ExitCode.INVALID_DATASET: "Not a BIDS dataset",
    ExitCode.UNKNOWN_LEVEL: "Unknown analysis level",
    ExitCode.NOTHING_SELECTED: "Nothing matched, or a requested participant does not exist",
    ExitCode.TWO_INVOCATIONS: "Both arguments and an invocation file were given",
    ExitCode.USAGE: "Wrong arguments, filter file or config file",
    ExitCode.BAD_DATA: "An image that cannot be processed, or results that cannot be compared",
    ExitCode.UNREADABLE_INPUT: "Missing or unreadable input",
    ExitCode.CANNOT_CREATE_OUTPUT: "The output folder cannot be created, or holds another dataset",
    ExitCode.WRITE_ERROR: "A write failed",
    ExitCode.TEMPORARY_FAILURE: "Killed or out of memory; the same command resumes the run",
}


def parse(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> dict[str, Any]:
    """Parse arguments into the fields of `Options`, with `demo`, `describe` and `invocation`."""
    given = vars(parser.parse_intermixed_args(arguments))
    folders = {source.flag: given.pop(source.flag) for source in _SOURCES}
    given["sources"] = {flag: folder for flag, folder in folders.items() if folder}
    if given["invocation"]:
        if len(arguments) > 1 + ("--invocation" in arguments):
            message = "--invocation takes the place of all other arguments. Move them into it."
            raise UserError(message, ExitCode.TWO_INVOCATIONS)
        return given
    if given["describe"]:
        return given
    given["participants"] = _labels(given["participants"], "sub-")
    given["sessions"] = _labels(given["sessions"], "ses-")
    positional = [given[name] for name in ("bids_dir", "output_dir", "level")]
    if given["demo"]:
        if any(positional) or given["dry_run"] or given["lists_jobs"]:
            parser.error("--demo takes the place of BIDS_DIR, OUTPUT_DIR, the level and --dry-run")
        return given
    if not all(positional):
        parser.error("give BIDS_DIR, OUTPUT_DIR and the level, or --demo DIR")
    if given["level"] not in LEVEL_NAMES:
        message = f"Unknown analysis level {given['level']!r}; use {' or '.join(LEVELS)}."
        raise UserError(message, ExitCode.UNKNOWN_LEVEL)
    given["level"] = LEVEL_NAMES[given["level"]]
    is_group = given["level"] == "group"
    if (given["model"] or given["contrast"]) and not (given["model"] and is_group):
        parser.error("--model belongs to the group level, and --contrast needs it")
    if (given["exclude_file"] or given["exclude_outliers"]) and not is_group:
        parser.error("--exclude and --exclude-outliers belong to the group level")
    if (given["atlases"] or given["export_fmriprep"]) and not is_group:
        parser.error(
            "--atlas and --export-fmriprep belong to the group level, which works from the stored "
            "results. Run the participant level without them"
        )
    if given["dry_run"] and (is_group or given["reports_only"]):
        parser.error("--dry-run belongs to the participant level, without --reports-only")
    if given["lists_jobs"] and is_group:
        parser.error("--list-jobs belongs to the participant level, and lists the group's job too")
    given["dry_run"] |= given["lists_jobs"]
    return given


def _labels(words: Sequence[str], prefix: str) -> list[str]:
    """List the labels that the words give, without their prefix.

    No label has a dot, so such a word may name a file with one label on each line.
    """
    labels = []
    for word in words:
        if "." not in word or not Path(word).is_file():
            labels.append(word)
        elif listed := read_text(Path(word), ExitCode.USAGE).split():
            labels += listed
        else:
            raise UserError(f"{word} lists no label.", ExitCode.NOTHING_SELECTED)
    return [label.removeprefix(prefix) for label in labels]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # The specification reserves argparse's own exit code, 2.
        raise UserError(f"{message}. See kopfwerk --help.", ExitCode.USAGE)


def make_parser() -> argparse.ArgumentParser:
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
        "--subject-label",
        dest="participants",
        metavar="LABEL",
        **many,
        help="only these participants",
    )
    option(
        "--session-label",
        "--session-id",
        dest="sessions",
        metavar="LABEL",
        **many,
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
        help="only these stages and what they need (default: all but eeg and profiles)",
    )
    option(
        "-m",
        "--modalities",
        dest="modalities",
        choices=list(MODALITIES),
        **many,
        help="only the stages that take these kinds of scan",
    )
    option(
        "--ignore",
        dest="ignored",
        choices=[*dict.fromkeys(filter(None, (role.switch for role in _ROLES))), "t1w"],
        **many,
        help="do without these optional inputs",
    )
    option(
        "--output-spaces",
        dest="output_spaces",
        choices=[*LINEAR_SPACES, "T1w", "anat", SPACE],
        **many,
        help="also write the tissue maps in these spaces; the last three are always written",
    )
    option(
        "--outputs",
        dest="outputs",
        choices=["all", "minimal"],
        default="all",
        help="minimal keeps only the tables, the report and what the group level needs",
    )
    for source in _SOURCES:
        option(source.flag, dest=source.flag, type=Path, metavar="DIR", help=source.help)
    option(
        "--bids-database-dir",
        dest="database_dir",
        type=Path,
        metavar="DIR",
        help="pybids's index of the dataset, which is made if it is not there",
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
        help="the model's term to test, such as group:session (default: its first)",
    )
    option(
        "--exclude",
        dest="exclude_file",
        type=Path,
        metavar="FILE",
        help="for the group level: leave the participants or scans in this list out of comparisons",
    )
    option(
        "--exclude-outliers",
        dest="exclude_outliers",
        action="store_true",
        help="for the group level: leave the scans that it flags out of comparisons",
    )
    option(
        "--atlas",
        dest="atlases",
        metavar="NAME_OR_FILE",
        **many,
        help="for the group level: also tabulate and test the regions of your own labels, or of "
        + ", ".join(PARCELLATIONS),
    )
    option(
        "--export-fmriprep",
        dest="export_fmriprep",
        action="store_true",
        help="for the group level: fill sourcedata/fmriprep for fMRIPrep's --derivatives",
    )
    option("--config", dest="config_file", type=Path, metavar="TOML", help="method parameters")
    option(
        "--forget-options",
        dest="forgets",
        action="store_true",
        help="take only the options of this command, and not those that earlier runs were given",
    )
    option(
        "--nprocs",
        "--n-cpus",
        "--nthreads",
        "--n-procs",
        dest="cpus",
        type=whole_number,
        metavar="N",
        help="processor cores to use in all (default: all that this job may use)",
    )
    option(
        "--omp-nthreads",
        dest="threads_per_process",
        type=whole_number,
        metavar="N",
        help="at most this many threads in one process",
    )
    option(
        "--mem-mb",
        "--mem",
        dest="memory_mb",
        type=_megabytes,
        metavar="MB",
        help="memory to use in all, such as 4000 or 4G (default: all that this job may use)",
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
    option(
        "--list-jobs",
        dest="lists_jobs",
        action="store_true",
        help="print a table of who has work, with the memory and time to ask a cluster for",
    )
    option("-v", "--verbose", dest="verbosity", action="count", default=0, help="log more detail")
    option(
        "--bids-exec-spec",
        dest="describe",
        action="store_true",
        help="print the Boutiques descriptor and exit",
    )
    option(
        "--invocation",
        dest="invocation",
        type=Path,
        metavar="JSON",
        help="take all arguments from this Boutiques invocation",
    )
    return parser


def whole_number(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, got {text!r}")
    return int(text)


def _megabytes(text: str, default_unit: str = "M") -> float:
    match = re.fullmatch(r"(\d+\.?\d*) *(?:([MGT])B?)?", text.upper())
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"expected a size such as 4000 or 4G, got {text!r}")
    return float(match[1]) * {"M": 1, "G": 1e3, "T": 1e6}[match[2] or default_unit]
