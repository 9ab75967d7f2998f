"""The subject folder: through MNE-Python, against FreeSurfer's labels, and what it costs."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any
from unittest.mock import patch

import mne

from benchmarks import handover_measures as measures
from benchmarks.head_measures import modelled_scans
from benchmarks.running import DATA, Row, at_least, at_most, derivative, run_kopfwerk, shared_run
from bidsapp.atlas import PARCELLATIONS
from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.scan import Scan
from bidsapp.stages.cortex import steps as cortex_steps
from bidsapp.stages.declaration import Task
from bidsapp.stages.head import steps as head_steps
from bidsapp.stages.job import Job
from bidsapp.stages.options import Options
from bidsapp.stages.registry import STAGES
from bidsapp.stages.subject_folder import common

_SUBJECT = "sub-aomic"


def in_freesurfers_place(work_dir: Path) -> list[Row]:
    for stage in ("cortex", "head"):
        output = shared_run("heads", stage=stage)
        run_kopfwerk(DATA / "heads", work_dir, "aomic", stage=stage)
    return [*through_mne(output), *cost(work_dir)]


def through_mne(output: Path) -> list[Row]:
    """A head on which the script fails ends the benchmark with its error."""
    mne.set_log_level("warning")
    dropped, dipoles_mm, coregistrations_mm = [], [], []
    for stem in modelled_scans(output):
        if derivative(output, stem, "desc-cortex_metrics.json").is_file():
            script = measures.run_script(output, stem, coarse=True)
            dropped.append(measures.dropped_sources(script))
            dipoles_mm.append(measures.dipole_error_mm(output, stem, script))
            coregistrations_mm.append(measures.coregistration_error_mm(script))
    return [
        Row("Heads on which the script runs", str(len(dropped))),
        at_most("Sources outside the inner skull, in all", sum(dropped), 0),
        Row("Coregistration error, largest, mm", f"{max(coregistrations_mm):.1f}"),
        at_most("Dipole error, largest, mm", max(dipoles_mm), 10),
        at_most("Talairach against the warp, mm", measures.talairach_error_mm(output, _SUBJECT), 6),
        at_least("Dice of aparc+aseg's regions", measures.cortical_dice(output, _SUBJECT), 0.78),
    ]


def cost(output: Path) -> list[Row]:
    """Both stages run again in this process. The head model alone needs T1.mgz and the BEM."""
    seconds: dict[str, float] = {}

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            started = time.process_time()
            result = function(*arguments)
            seconds[name] = time.process_time() - started
            return result

        return run

    added = dict.fromkeys(("write_cortex", "_write_parcels", "_write_fslr_maps"), cortex_steps)
    added["write_head"] = head_steps
    scan = Scan(DATA / "heads", PurePosixPath(_SUBJECT, "anat", f"{_SUBJECT}_T1w.nii.gz"))
    options = Options(bids_dir=scan.bids_dir, output_dir=output, level="participant")
    with ExitStack() as stack:
        for name, module in (added | {"conform_t1w": common}).items():
            stack.enter_context(patch.object(module, name, timed(name, getattr(module, name))))
        for stage in (STAGES["cortex"], STAGES["head"]):
            job = Job(Task(stage, scan, [scan], Surroundings()), stage.load().settings(), options)
            with job.ledger:
                timed(stage.name, stage.load().run)(job)
    extra_s = sum(seconds[name] for name in added) - seconds["conform_t1w"]
    folder, anat = measures.subjects_dir(output) / _SUBJECT, output / _SUBJECT / "anat"
    files = {*folder.rglob("*.*"), *anat.glob("*_space-fsLR_*")}
    files |= {path for name in PARCELLATIONS for path in anat.glob(f"*_atlas-{name}_*")}
    files -= {folder / "mri/T1.mgz", *folder.glob("bem/*.surf")}
    # Hard links take their space once.
    sizes = {path.stat().st_ino: path.stat().st_size for path in files}
    return [
        at_most("Extra CPU time, % of the cortex stage", 100 * extra_s / seconds["cortex"], 5),
        at_most("Extra disk, MB", sum(sizes.values()) / 1e6, 45),
    ]
