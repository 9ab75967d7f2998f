"""The head stage: against BrainWeb's truth, beside ANTs, and through MNE-Python."""

import time
from pathlib import Path

import numba
import numpy as np

from benchmarks import head_measures as measures
from benchmarks.running import (
    DATA,
    PEER_SCRIPTS,
    THREADS,
    Row,
    at_least,
    at_most,
    derivative,
    read_array,
    run_kopfwerk,
    run_timed,
    shared_run,
)
from bidsapp.methods.head import model_head
from bidsapp.volume.morphology import dilate

_PAIR = "sub-pair_ses-1"


def accuracy(work_dir: Path, peers: Path) -> list[Row]:
    output = work_dir / "out"
    # These runs also compile the kernels, which the timed one then finds cached.
    run_kopfwerk(DATA / "heads", output, "brainweb", stage="head")
    run_kopfwerk(DATA / "heads", output, "pair", session="1")
    cost = run_kopfwerk(DATA / "heads", output, "pair", session="1", stage="head")
    both = read_array(derivative(output, "sub-brainweb", "seg-head_dseg.nii.gz"))
    alone = model_head(**measures.tissue_results(output, "sub-brainweb")).labels
    with_t2w = measures.brainweb_head_from_t2w().labels
    adaptive, plain = measures.bias_phantom_percent()
    rows = [
        at_most(
            "BrainWeb: five planted transforms, largest error, mm",
            max(map(measures.planted_error_mm, range(5))),
            0.5,
        ),
        at_least("Bias phantom: % right (peer: Isodata)", adaptive, 99.9, plain),
        at_least("BrainWeb: Dice of bone, T1w and PDw", measures.bone_dice(both), 0.86),
        at_least("BrainWeb: Dice of bone, simulated T2w", measures.bone_dice(with_t2w), 0.85),
        at_least("BrainWeb: Dice of bone, T1w alone", measures.bone_dice(alone), 0.82),
    ]

    run_kopfwerk(DATA / "heads", output, "adi", stage="tissue")
    for stem, suffix in (("sub-brainweb", "PDw"), ("sub-adi", "T2w"), (_PAIR, "PDw")):
        stored, mirrored = measures.mirror_ratios(output, stem, suffix)
        name = f"{stem[4:]}: the mirror's fit over the {suffix}'s"
        rows += [at_most(name, stored, 1), at_least(f"{name}, stored mirrored", mirrored, 1.5)]

    scans = [derivative(DATA / "heads", _PAIR, f"{suffix}.nii.gz") for suffix in ("T1w", "PDw")]
    run_timed([peers, PEER_SCRIPTS / "rigid.py", *scans, work_dir / "ants.npz"])
    ants = np.load(work_dir / "ants.npz")
    t1w, pdw = map(measures.read_image, scans)
    brain = read_array(derivative(output, _PAIR, "dseg.nii.gz")) > 0
    numba.set_num_threads(min(THREADS, numba.get_num_threads()))
    started = time.perf_counter()
    measures.align(t1w, dilate(brain, 18, t1w.grid.spacing_mm), brain, pdw, scaled=False)
    seconds, peer = time.perf_counter() - started, float(ants["seconds"])
    transform = measures.stored_transform(output, _PAIR)
    return [
        *rows,
        at_most(
            "pair: mean distance from ANTs' registration, mm",
            measures.apart_mm(transform, ants["matrix"], t1w.grid.points_mm(brain)).mean(),
            1,
        ),
        Row(
            "pair: seconds to register",
            f"{seconds:.1f}",
            "≤ peer / 2",
            seconds <= peer / 2,
            f"{peer:.1f}",
        ),
        Row(
            "pair: seconds for the head",
            f"{cost.seconds:.1f}",
            "≤ 1.5 peer",
            cost.seconds <= 1.5 * peer,
            f"{peer:.1f}",
        ),
        at_most("pair: peak memory for the head, GB", cost.peak_gb, 2),
    ]


def in_mne(_: Path) -> list[Row]:
    """A model that MNE-Python refuses ends the benchmark with its error."""
    outside, whole = [], 0
    for dataset in ("heads", "ageing"):
        output = shared_run(dataset, stage="head")
        scans = (DATA / dataset).rglob("sub-*_T1w.nii.gz")
        whole += sum(not path.name.startswith("sub-stripped") for path in scans)
        outside += [
            measures.brain_outside_mne_model(output, stem)
            for stem in measures.modelled_scans(output)
        ]
    return [
        Row(
            "Whole heads that MNE-Python accepts",
            str(len(outside)),
            str(whole),
            len(outside) == whole,
        ),
        at_most("Brain voxels outside its inner skull, in all", sum(outside), 0),
    ]
