"""What the group level adds to a model by itself: the protocol, families, scales and areas."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import PurePosixPath

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks.group import read_table
from benchmarks.simulated_study import write_heads
from bidsapp.atlas.fsaverage import load_average
from bidsapp.dataset.records import Record, read_records, write_record
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing import gifti
from bidsapp.group import statistics
from bidsapp.group.axons import _Animals, _independent
from bidsapp.group.measures import tabular_families
from bidsapp.group.protocol import whole_protocol
from bidsapp.group.settings import Settings
from bidsapp.group.study import Entry, Study
from bidsapp.methods.quality._scale import RES_ANCHORS_MM, overall_points, rating_points
from bidsapp.stages.options import Options
from tests.group.test_group import add_columns, run

COUNT = 16
IS_PATIENT = np.arange(COUNT) // 2 % 2 == 1
PRISMA = {"Manufacturer": "Siemens", "ManufacturersModelName": "Prisma_fit"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("heads")
    write_heads(folder, COUNT)
    return folder


@pytest.fixture
def folder(original, tmp_path, monkeypatch):
    """Without the voxels, which take most of the time."""
    monkeypatch.setattr("bidsapp.group.run.add_voxel_maps", lambda *_: None)
    return shutil.copytree(original, tmp_path / "study")


def change(folder, number, stage="tissue", **additions):
    (record,) = (x for x in read_records(folder / "out", f"{number:04d}") if x.stage == stage)
    changes = {key: getattr(record, key) | more for key, more in additions.items()}
    write_record(folder / "out", replace(record, **changes))


def results(folder, model, *options):
    assert run(folder, "--model", model, *options) == 0
    rows = read_table(folder / "out/group_statistics.tsv")
    return {(row["family"], row["measure"]): row for row in rows}


def welch(values, is_second):
    return stats.ttest_ind(values[is_second], values[~is_second], equal_var=False)


def scans(folder):
    return pd.read_csv(folder / "out/group_T1w.tsv", sep="\t")


def test_a_voxel_size_enters_the_model_of_every_stage(folder):
    is_coarse = np.isin(np.arange(COUNT), (0, 1, 2, 3, 6, 7, 10, 11))
    for number in range(COUNT):
        edge_mm = 1.5 if is_coarse[number] else (1.0, 0.98)[number % 2]
        change(folder, number, details={"voxel_mm": [edge_mm] * 3})
    row = results(folder, "group")["volumes", "gm_ml"]
    theirs = smf.ols("gm_ml ~ group + coarse", scans(folder).assign(coarse=is_coarse)).fit()
    expected = [one["group[T.patient]"] for one in (theirs.params, theirs.HC2_se)]
    assert [float(row["effect"]), float(row["standard_error"])] == pytest.approx(expected, rel=1e-4)
    assert "the protocol (voxel size)" in row["test"]
    alone = results(folder, "group", "--stages", "cortex")["cortex", "thickness_mm"]
    assert "the protocol (voxel size)" in alone["test"]


def test_a_protocol_that_only_the_patients_have_leaves_rows_without_p(folder):
    for number in np.flatnonzero(IS_PATIENT):
        change(folder, number, details={"voxel_mm": [2.0] * 3})
    rows = results(folder, "group")
    assert {row[key] for row in rows.values() for key in ("p", "p_fwe", "effect")} == {"n/a"}
    reason = "cannot be told from the protocol (voxel size)"
    assert reason in rows["volumes", "gm_ml"]["not_tested_because"]
    assert reason in (folder / "out/group.html").read_text()
    assert not list(folder.glob("out/group_*_stat-*"))


def test_numbered_sites_with_scanners_of_their_own_can_be_compared(folder):
    add_columns(folder, site=[str(1 + n % 3) for n in range(COUNT)])
    for number in range(COUNT):
        change(folder, number, details={"scanner": {"Manufacturer": "ABC"[number % 3]}})
    row = results(folder, "site + age", "--stages", "tissue")["volumes", "gm_ml"]
    assert (row["df_contrast"], "protocol" in row["test"]) == ("2", False)
    row = results(folder, "age + site", "--stages", "tissue")["volumes", "gm_ml"]
    slope = smf.ols("gm_ml ~ age + C(site)", scans(folder)).fit().params["age"]
    assert float(row["effect"]) == pytest.approx(slope, rel=1e-4)
    assert "the protocol (site and scanner)" in row["test"]


def test_a_family_is_the_unit(folder):
    add_columns(folder, family_id=[str(n // 2) for n in range(COUNT - 2)] + ["n/a"] * 2)
    row = results(folder, "group", "--stages", "tissue")["volumes", "gm_ml"]
    assert "16 people (16 scans) in 9 families" in row["test"]
    assert float(row["df_error"]) < 8


def test_lesions_are_tested_as_logarithms_on_the_scans_that_have_them(folder):
    loads_ml = np.random.default_rng(0).lognormal(0, 1.2, COUNT)
    loads_ml[0], loads_ml[[2, 3, 6]] = 0, np.nan
    for number in np.flatnonzero(np.isfinite(loads_ml)):
        change(folder, number, metrics={"wm_hypointensities_ml": loads_ml[number]})
    rows = results(folder, "group", "--stages", "tissue")
    row, whole, known = (
        rows["volumes", "wm_hypointensities_ml"],
        rows["volumes", "gm_ml"],
        np.isfinite(loads_ml),
    )
    expected = welch(np.log10(loads_ml[known] + 0.1), IS_PATIENT[known]).pvalue
    assert (row["scale"], float(row["p"])) == ("log10(x + 0.1)", pytest.approx(expected, rel=1e-4))
    assert (row["people"], row["lost"]) == ("13", "0 of 8 in control, 3 of 8 in patient")
    assert (whole["scale"], whole["people"], whole["lost"]) == ("linear", "16", "n/a")
    assert re.search(r"3 of \d+ in patient", (folder / "out/group.html").read_text())
    assert (
        results(folder, "wm_hypointensities_ml", "--stages", "tissue")[
            "volumes", "wm_hypointensities_ml"
        ]["p"]
        == "n/a"
    )


def test_a_gap_in_a_map_costs_the_scan_only_that_place(folder):
    paths = sorted(folder.glob("out/sub-*/anat/*hemi-L*smoothed_thickness.shape.gii"))
    values = np.array([nib.load(path).darrays[0].data for path in paths])
    gap, other = np.flatnonzero(load_average("L").labels > 0)[:2]
    values[0, gap] = np.nan
    paths[0].write_text(gifti.shape_xml(values[0], "L", "thickness"))
    results(folder, "group", "--stages", "cortex")
    t = nib.load(next(folder.glob("out/group_hemi-L*stat-t_*.gii"))).darrays[0].data
    expected = welch(values[1:, gap], IS_PATIENT[1:]), welch(values[:, other], IS_PATIENT)
    assert t[[gap, other]] == pytest.approx([one.statistic for one in expected], abs=1e-4)


def test_memory_and_threads_change_no_result(original, tmp_path):
    folder, found = shutil.copytree(original, tmp_path / "study"), []
    for options in (("--mem", "500M", "--nprocs", "1"), ()):
        results(folder, "group + age", "--stages", "tissue", *options)
        paths = sorted(folder.glob("out/group_*stat*"))
        found.append([path.read_bytes() for path in paths])
    assert found[0] == found[1]
    assert any(path.name.endswith("stat-pfwe_statmap.nii.gz") for path in paths)


def test_large_voxels_make_no_outlier_in_a_small_site_but_noise_does(folder):
    add_columns(folder, site="ABC" * 5 + "A")
    for number in range(COUNT):
        res_mm, noise = (2.0, 2.1)[number % 2], 65.0 if number == 4 else 90.0
        iqr = overall_points(noise, rating_points(res_mm, RES_ANCHORS_MM))
        change(folder, number, metrics={"res_mm": res_mm, "noise_rps": noise, "iqr_rps": iqr})
    assert run(folder, "--stages", "tissue") == 0
    table = scans(folder)
    assert np.flatnonzero(table["outlier"]).tolist() == [4]
    assert set(table["protocol"]) == {"a, 2 mm", "b, 2 mm", "c, 2 mm"}


def made_up(tmp_path, stage, fields, names=None):
    """A study of one stage's records. `names` are the scans' paths without the suffix."""
    entries = []
    for number, own in enumerate(fields):
        source = f"{names[number] if names else f'sub-{number}/anat/sub-{number}'}_T1w.nii"
        record = Record(stage=stage, source=source, status="done", version="0", **own)
        entries.append(Entry(Scan(tmp_path, PurePosixPath(source)), {stage: record}))
    return Study(
        Options(bids_dir=tmp_path, output_dir=tmp_path, level="group"),
        [],
        entries,
        [stage],
        [stage],
    )


def differing(study, *, of_rates=False):
    """For each part that differs, the scans' levels as the number of the first that has it."""
    parts = whole_protocol(study, study.stages[0], study.entries, Settings(), of_rates=of_rates)
    assert "4711" not in json.dumps(parts)
    return {name: list(map(x.index, x)) for name, x in parts.items() if len(set(x)) > 1}


def scanner(**keys):
    return {"details": {"scanner": keys}}


def finding(code):
    return {"findings": [{"code": code, "message": "", "is_warning": True}]}


@pytest.mark.parametrize(
    ("stage", "fields", "expected"),
    [
        ("tissue", [{"details": {"voxel_mm": x}} for x in ([1, 0.98, 0.98], [1, 1, 1], None)], {}),
        ("tissue", [{"details": {"contrasts": x}} for x in (["T1w"], ["T1w", "GivenMask"])], {}),
        (
            "tissue",
            [
                scanner(**PRISMA, MagneticFieldStrength=3, SoftwareVersions="E11"),
                scanner(Manufacturer="SIEMENS Healthineers", MagneticFieldStrength=2.89),
                scanner(ManufacturersModelName="MAGNETOM Prisma Fit", DeviceSerialNumber="4711"),
                scanner(),
            ],
            {},
        ),
        ("tissue", [scanner(**PRISMA, DeviceSerialNumber=f"x{n}") for n in range(6)], {}),
        (
            "tissue",
            [
                *(scanner(**PRISMA, DeviceSerialNumber=x) for x in ("4711", "04711", "12")),
                scanner(Manufacturer="GE", MagneticFieldStrength=1.5),
                scanner(MagneticFieldStrength=15000, Manufacturer="GE MEDICAL SYSTEMS"),
            ],
            {"scanner": [0, 0, 2, 3, 3]},
        ),
        (
            "tissue",
            [{}, *map(finding, ("mp2rage", "contrast_agent", "no_t1w", "motion"))],
            {"kind of T1w": [0, 1, 2, 3, 0]},
        ),
        ("head", [{}, {"details": {"contrasts": ["T1w", "PDw"]}}], {"contrasts used": [0, 1]}),
        (
            "spectrum",
            [{"details": {"surfaces": x}} for x in ("Kopfwerk", "FreeSurfer")],
            {"source of the surfaces": [0, 1]},
        ),
        (
            "fibres",
            [{"details": {"shells": {"0": 1, b: 30}}} for b in ("1000", "995", "2000")],
            {"b-values": [0, 0, 2]},
        ),
        (
            "fibres",
            [{"metrics": {"distortion_source": x}} for x in ("pair", "t1w")],
            {"distortion correction": [0, 1]},
        ),
        (
            "axons",
            [{"details": {"pixel_um": [x, x]}} for x in (0.3225, 0.325, 0.65)],
            {"pixel size": [0, 0, 2]},
        ),
    ],
)
def test_only_differences_that_matter_split_a_study(tmp_path, stage, fields, expected):
    assert differing(made_up(tmp_path, stage, fields)) == expected


def test_a_change_of_sequence_marks_the_later_scan_and_for_rates_the_person(tmp_path):
    names = [f"sub-{n}/ses-{s}/anat/sub-{n}_ses-{s}" for n in "12" for s in "ab"]
    first = {"metrics": {"first_session": "ses-a"}}
    fields = [first, first, *[first | finding("changed_protocol")] * 2]
    study = made_up(tmp_path, "change", fields, names)
    assert list(differing(study).values()) == [[0, 0, 0, 3]]
    assert list(differing(study, of_rates=True).values()) == [[0, 0, 2, 2]]


@pytest.mark.parametrize("is_whole", [False, True])
def test_an_animals_sections_are_pooled_by_area_unless_they_hold_whole_arbors(tmp_path, is_whole):
    rng = np.random.default_rng(0)
    area_um2, length_um = rng.uniform(1e4, 1e6, (8, 2)), rng.uniform(500, 5000, (8, 2))
    names = [f"sub-{n}/micr/sub-{n}_sample-{s}" for n in range(8) for s in "12"]
    fields = [
        {"metrics": {"length_um": length, "area_um2": area, "whole_arbor": is_whole, "x": n // 8}}
        for n, (length, area) in enumerate(zip(length_um.flat, area_um2.flat, strict=True))
    ]
    study = made_up(tmp_path, "axons", fields, names)
    tester = statistics.Tester(study, "C(x)", None, Settings(permutations=0))
    tester.add_rows(tabular_families(study, {}))
    row = tester.result.rows[0]
    pooled = length_um.mean(axis=1) if is_whole else 1e6 * length_um.sum(1) / area_um2.sum(1)
    assert row["effect"] == pytest.approx(pooled[4:].mean() - pooled[:4].mean())
    assert row["scale"] == ("linear" if is_whole else "per mm^2 analysed")


def test_littermates_of_one_group_are_one_unit_and_those_of_both_swap_with_each_other(tmp_path):
    study, values = made_up(tmp_path, "axons", []), np.arange(5.0)[:, None]
    is_second = np.array([0, 0, 1, 0, 1], bool)
    animals = _Animals(values, is_second, np.array(list("aabcc")), np.array([""] * 5))
    means, groups, strata = _independent(study, animals, values)
    assert (means[:, 0].tolist(), groups.tolist()) == ([0.5, 2, 3, 4], [False, True] * 2)
    assert strata[0] == strata[1] != strata[2] == strata[3]
    assert not study.problems
    _independent(study, animals._replace(protocols=is_second.astype(str)), values)
    assert "cannot be told from the protocol" in study.problems[0]
