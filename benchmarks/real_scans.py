"""Accuracy on the public heads, and speed beside the peers' chain."""

import csv
import json
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

from benchmarks.measures import brainweb_dice, cortex_inside, freesurfer_dice, region_dice
from benchmarks.peer_chains import tissue_chain
from benchmarks.running import (
    DATA,
    PEER_SCRIPTS,
    Row,
    at_least,
    at_most,
    derivative,
    read_array,
    read_metrics,
    read_reference,
    run_kopfwerk,
    run_timed,
    shared_run,
)
from bidsapp.atlas import SPACE
from bidsapp.compute.arrays import Array


def heads(work_dir: Path, peers: Path) -> list[Row]:
    output = work_dir / "out"
    # This run also compiles the kernels, which the timed one then finds cached.
    run_kopfwerk(DATA / "heads", output, "brainweb", "ecog", "pair")
    cost = run_kopfwerk(DATA / "heads", output, "aomic")
    truth, aparc = read_reference("brainweb", "labels"), read_reference("aomic", "aparc+aseg")
    peer_aomic, peer_brainweb = (tissue_chain(peers, name) for name in ("aomic", "brainweb"))

    def ours(participant: str, name: str) -> Array:
        return read_array(derivative(output, f"sub-{participant}", f"{name}.nii.gz"))

    rows = []
    our_dice = brainweb_dice(ours("brainweb", "dseg"), truth)
    peer = brainweb_dice(read_array(peer_brainweb / "dseg.nii.gz"), truth)
    for key, bound in (("gm", 0.962), ("wm", 0.97)):
        rows.append(at_least(f"BrainWeb: Dice {key.upper()}", our_dice[key], bound, peer[key]))
    our_dice = freesurfer_dice(ours("aomic", "dseg"), aparc)
    peer = freesurfer_dice(read_array(peer_aomic / "dseg.nii.gz"), aparc)
    for key, bound in (("cortex", 0.89), ("wm", 0.945)):
        rows.append(
            at_least(f"aomic: Dice with FreeSurfer, {key}", our_dice[key], bound, peer[key])
        )
    peer_regions = {
        "aomic": region_dice(read_array(peer_aomic / "regions.nii.gz"), aparc),
        "ecog": {},
    }
    for name, peer in peer_regions.items():
        reference = read_reference(name, "aparc+aseg")
        inside = cortex_inside(ours(name, "desc-brain_mask"), reference)
        rows.append(at_least(f"{name}: FreeSurfer's cortex in the mask", inside, 0.995))
        our_dice = region_dice(ours(name, "atlas-aseg_dseg"), reference)
        rows.append(
            at_least(f"{name}: Dice of 12 nuclei", our_dice["nuclei"], 0.78, peer.get("nuclei"))
        )
        for key in ("cerebellum", "ventricles"):
            rows.append(
                Row(
                    f"{name}: Dice, {key}",
                    f"{our_dice[key]:.4f}",
                    peer=f"{peer[key]:.3f}" if peer else "",
                )
            )

    first, second = (read_metrics(output, f"sub-pair_ses-{session}") for session in (1, 2))
    for key, bound in (("tiv_ml", 2), ("gm_ml", 4)):
        percent = 100 * abs(first[key] - second[key]) / min(first[key], second[key])
        rows.append(at_most(f"pair: {key} between sessions, %", percent, bound))
    wm_percent = 100 * abs(first["wm_ml"] - second["wm_ml"]) / min(first["wm_ml"], second["wm_ml"])
    rows.append(Row("pair: wm_ml between sessions, %", f"{wm_percent:.3f}"))
    smallest = min(read_array(path).min() for path in output.rglob("*_jacobian.nii.gz"))
    rows.append(Row("Smallest Jacobian", f"{smallest:.3f}", "> 0", bool(smallest > 0)))

    rows += _transforms_in_ants(peers, output, work_dir)

    chain = sum(json.loads((peer_aomic / "seconds.json").read_text()).values())
    met = cost.seconds <= chain
    rows.append(Row("aomic: seconds", f"{cost.seconds:.1f}", "≤ peer", met, f"{chain:.1f}"))
    return rows


def ageing(_: Path) -> list[Row]:
    output = shared_run("ageing", stage="tissue")
    with (DATA / "ageing" / "participants.tsv").open() as table:
        people = list(csv.DictReader(table, delimiter="\t"))
    volumes = [read_metrics(output, person["participant_id"]) for person in people]
    shares = [volume["gm_ml"] / volume["tiv_ml"] for volume in volumes]
    rho = spearmanr(shares, [float(person["age"]) for person in people]).statistic
    return [at_most("ageing: Spearman of GM/TIV with age", rho, -0.7)]


def _transforms_in_ants(peers: Path, output: Path, work_dir: Path) -> list[Row]:
    """ANTs must move our native GM map onto our warped one, and back."""
    native, warped = (
        derivative(output, "sub-aomic", f"{space}label-GM_probseg.nii.gz")
        for space in ("", f"space-{SPACE}_")
    )
    rows = []
    for name, moving, fixed in (
        (f"from-T1w_to-{SPACE}", native, warped),
        (f"from-{SPACE}_to-T1w", warped, native),
    ):
        transform = derivative(output, "sub-aomic", f"{name}_mode-image_xfm.h5")
        result = work_dir / "ants.nii.gz"
        run_timed([peers, PEER_SCRIPTS / "apply_transform.py", moving, fixed, transform, result])
        r = np.corrcoef(read_array(result).ravel(), read_array(fixed).ravel())[0, 1]
        rows.append(at_least(f"aomic: r of GM after ANTs applies {name}", r, 0.98))
    return rows
