"""The group level on twelve real adults, and on a thousand simulated participants."""

import csv
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.null_studies import fit_table
from benchmarks.running import DATA, Cost, Row, at_most, run_kopfwerk, run_timed
from benchmarks.simulated_study import write_heads
from bidsapp.compute.arrays import Array
from bidsapp.phantoms.artefacts import add_rician_noise

_MODEL = ("--model", "age + sex + tiv_ml")
_LEAST_MB = 500


def ageing(work_dir: Path) -> list[Row]:
    run_kopfwerk(DATA / "ageing", work_dir / "out", stage="cortex")
    return [*ageing_statistics(work_dir / "out"), *degraded(work_dir)]


def ageing_statistics(output: Path) -> list[Row]:
    import statsmodels.api as sm

    _run_group(DATA / "ageing", output, "[group]\npermutations = 0", *_MODEL)
    scans, tests = read_table(output / "group_T1w.tsv"), read_table(output / "group_statistics.tsv")
    matrix = np.array(
        [(row["age"], float(row["sex"] == "M"), row["tiv_ml"]) for row in scans], float
    )
    cells = [
        row["thickness_mm"].replace("n/a", "nan") for row in read_table(output / "group_DK.tsv")
    ]
    regions = np.array(cells, float).reshape(len(scans), -1)
    is_whole = np.isfinite(regions).all(axis=0)
    regions = regions[:, is_whole]
    fits = (sm.OLS(region, sm.add_constant(matrix)).fit(cov_type="HC2") for region in regions.T)
    theirs = [fit.tvalues[1] for fit in fits]
    ours = np.array([row["t"] for row in tests if row["family"] == "DK thickness_mm"])[is_whole]
    rows = []
    for name in ("gm_ml", "thickness_mm"):
        t, p = next((float(row["t"]), float(row["p"])) for row in tests if row["measure"] == name)
        rows.append(Row(f"ageing: t (p) of `{name}` with age", f"{t:.1f} ({p:.2g})", "< 0", t < 0))
    apart, rate = (
        np.abs(ours.astype(float) - theirs).max(),
        shuffled_error_percent(matrix, regions, 400),
    )
    return [
        *rows,
        Row("ageing: regional t against statsmodels'", f"{apart:.0e}", "≤ 1e-05", apart <= 1e-5),
        Row(
            "ageing: family-wise errors in 400 shuffles, %", f"{rate:.1f}", "3 to 7", 3 <= rate <= 7
        ),
    ]


def shuffled_error_percent(matrix: Array, values: Array, shuffles: int) -> float:
    """How often any measure passes, when the first column is shuffled."""
    rng, errors = np.random.default_rng(0), 0
    table = {f"x{n}": column for n, column in enumerate(matrix.T)}
    for _ in range(shuffles):
        shuffled = table | {"x0": rng.permutation(table["x0"])}
        errors += fit_table(shuffled, " + ".join(table), "x0", values, 199)["p_fwe"].min() <= 0.0501
    return 100 * errors / shuffles


def degraded(work_dir: Path) -> list[Row]:
    """One scan gets noise, and one the ghosts and blur of a head that moved."""
    bids = shutil.copytree(DATA / "ageing", work_dir / "bids", copy_function=shutil.copyfile)
    for label in ("IXI130", "IXI446"):
        path = bids / f"sub-{label}/anat/sub-{label}_T1w.nii.gz"
        image = nib.Nifti1Image.from_filename(path)
        data = image.get_fdata()
        if label == "IXI130":
            data = add_rician_noise(data, 0.06 * np.quantile(data, 0.95), np.random.default_rng(0))
        else:
            data = (
                0.55 * data
                + 0.3 * ndimage.shift(data, (2, 1.5, 1), order=1)
                + 0.15 * np.roll(data, 9, 1)
            )
        nib.save(nib.Nifti1Image(data.astype(np.float32), image.affine), path)
    run_kopfwerk(bids, work_dir / "out", "IXI130", "IXI446")
    _run_group(bids, work_dir / "out", "")
    flagged = {
        row["participant_id"][4:]
        for row in read_table(work_dir / "out/group_T1w.tsv")
        if row["outlier"] == "true"
    }
    caught = len(flagged & {"IXI130", "IXI446"})
    return [
        Row("ageing: degraded scans flagged", str(caught), "2", caught == 2),
        Row(
            "ageing: others flagged", str(len(flagged) - caught), "≤ 1", len(flagged) - caught <= 1
        ),
    ]


def scale(work_dir: Path) -> list[Row]:
    costs = {}
    for count in (100, 1000):
        folder = work_dir / str(count)
        write_heads(folder, count)
        costs[count] = _run_group(folder / "bids", folder / "out", "")
    modelled = _run_group(folder / "bids", folder / "out", "[group]\npermutations = 0", *_MODEL)
    return [
        at_most("1,000 participants: seconds", costs[1000].seconds, 120),
        at_most("1,000 participants: peak memory, GB", costs[1000].peak_gb, 2),
        at_most(
            "1,000 participants: times as long as 100", costs[1000].seconds / costs[100].seconds, 10
        ),
        Row("100 participants: peak memory, GB", f"{costs[100].peak_gb:.3f}"),
        at_most("With a model but no permutations: seconds", modelled.seconds, 120),
        at_most("With a model but no permutations: peak memory, GB", modelled.peak_gb, 2),
        at_most("The page, MB", (folder / "out/group.html").stat().st_size / 1e6, 30),
    ]


def memory(work_dir: Path) -> list[Row]:
    rows = []
    for count in (12, 300):
        folder = work_dir / str(count)
        write_heads(folder, count)
        cost = _run_group(folder / "bids", folder / "out", "", *_MODEL, "--mem", f"{_LEAST_MB}M")
        name = f"{count} participants, a model and `--mem {_LEAST_MB}M`: peak memory, MB"
        rows.append(at_most(name, 1000 * cost.peak_gb, _LEAST_MB))
    return rows


def read_table(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def _run_group(bids: Path, output: Path, config: str, *options: str) -> Cost:
    (output / "config.toml").write_text(config)
    command = [sys.executable, "-m", "bidsapp", bids, output, "group", *options]
    return run_timed([*command, "--config", output / "config.toml"])
