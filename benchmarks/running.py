"""Find the public data, run Kopfwerk and the peers as processes, and read what they wrote."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np

from bidsapp.compute.arrays import Array

DATA = Path(os.environ.get("KOPFWERK_DATA", Path(__file__).parents[2] / "shared" / "data"))
PEER_SCRIPTS = Path(__file__).parent / "peers"
RESULTS = Path(__file__).parent / "results"
# Runs that are neither timed nor altered are made once for all benchmarks.
SHARED_RUNS = RESULTS / "shared"
THREADS = 2
_STOPWATCH = Path(__file__).parent / "stopwatch.py"


class Row(NamedTuple):
    """A line of the results table. `met` is None where no figure is required.

    `value` is `ours` as a number, if it is known which way is `better`: "higher" or "lower".
    """

    measure: str
    ours: str
    required: str = ""
    met: bool | None = None
    peer: str = ""
    value: float | None = None
    better: str = ""


class Cost(NamedTuple):
    seconds: float
    peak_gb: float


def at_least(measure: str, value: float, bound: float, peer: float | None = None) -> Row:
    beside = "" if peer is None else f"{peer:.3f}"
    return Row(
        measure, f"{value:.4f}", f"≥ {bound}", bool(value >= bound), beside, float(value), "higher"
    )


def at_most(measure: str, value: float, bound: float, peer: float | None = None) -> Row:
    beside = "" if peer is None else f"{peer:.3f}"
    ours = str(value) if isinstance(value, Integral) else f"{value:.3f}"
    return Row(measure, ours, f"≤ {bound}", bool(value <= bound), beside, float(value), "lower")


def run_kopfwerk(
    bids_dir: Path,
    output_dir: Path,
    *participants: str,
    stage: str = "tissue",
    session: str = "",
    config: str = "",
    cores: int = THREADS,
    ignored: Sequence[str] = (),
    options: Sequence[str] = (),
) -> Cost:
    selection = ["--participant-label", *participants] if participants else []
    selection += ["--session-label", session] if session else []
    selection += ["--ignore", *ignored] if ignored else []
    if config:
        output_dir.mkdir(parents=True, exist_ok=True)
        (output_dir / "config.toml").write_text(config)
        selection += ["--config", str(output_dir / "config.toml")]
    arguments = [bids_dir, output_dir, "participant", "--stages", stage, "--nprocs", cores]
    return run_timed([sys.executable, "-m", "bidsapp", *arguments, *selection, *options])


def shared_run(dataset: str, *participants: str, stage: str, session: str = "") -> Path:
    """The output folder, which may also hold what other benchmarks have asked for."""
    run_kopfwerk(DATA / dataset, SHARED_RUNS / dataset, *participants, stage=stage, session=session)
    return SHARED_RUNS / dataset


def run_timed(command: list[Any], **variables: str) -> Cost:
    """The peak is that of the largest process."""
    limits = ("OMP_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS")
    environment = os.environ | dict.fromkeys(limits, str(THREADS)) | variables
    with tempfile.TemporaryFile() as result:
        timed = [
            str(part) for part in (sys.executable, "-I", _STOPWATCH, result.fileno(), *command)
        ]
        if subprocess.call(timed, env=environment, pass_fds=[result.fileno()]):
            raise RuntimeError(f"This command failed: {command}")
        result.seek(0)
        seconds, peak_kb = map(float, result.read().split())
    return Cost(seconds, peak_kb * 1024 / 1e9)


def derivative(output_dir: Path, stem: str, name: str) -> Path:
    folders = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
    return output_dir.joinpath(*folders, "anat", f"{stem}_{name}")


def read_metrics(output_dir: Path, stem: str) -> dict[str, Any]:
    tissue, quality = (
        json.loads(derivative(output_dir, stem, f"desc-{kind}_metrics.json").read_text())
        for kind in ("tissue", "quality")
    )
    return {**tissue, **quality, **raw_metrics(output_dir, stem, "tissue")}


def raw_metrics(output_dir: Path, stem: str, stage: str) -> dict[str, Any]:
    """From the record, since a benchmark of a method also measures what the checks void."""
    path = output_dir / stem.partition("_")[0] / "logs" / f"{stem}_desc-{stage}_record.json"
    return dict(json.loads(path.read_text())["metrics"])


def read_array(path: Path) -> Array:
    return np.asarray(nib.Nifti1Image.from_filename(path).dataobj)


def read_reference(participant: str, name: str) -> Array:
    return read_array(DATA / "reference" / f"sub-{participant}" / f"{name}.nii.gz")
