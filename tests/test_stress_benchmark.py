import json
from dataclasses import asdict

import numpy as np
import pytest

from benchmarks import stress_errors
from benchmarks.stress import all_cases, stress_rows
from benchmarks.stress_cases import HEADS, STRENGTHS, Case
from bidsapp.checks.quality import MOTION


def store(folder, case, *, gm_ml=600.0, thickness_mm=2.5, ripple=0.0):
    record = case._asdict() | {
        "tissue_findings": [asdict(one) for one in MOTION.test(ripple)],
        "volumes": {"gm_ml": gm_ml, "wm_ml": 500, "csf_ml": 300, "tiv_ml": 1400},
        "regions": {"17": 4.0},
        "ratings": {"ncr": 0.06, "ripple": ripple, "blur": 0.1, "res_mm": 1.0},
        "checks": {},
        "voxel_mm": [1, 1, 1],
        "cortex": {"L a": {"thickness_mm": thickness_mm, "area_mm2": 1e3, "volume_mm3": 2e3}},
    }
    case.path(folder).write_text(json.dumps(record))


def test_every_head_meets_every_strength_once():
    cases = [case for case in all_cases() if case.kind != "clean"]
    wanted = [(head, kind, one) for head in HEADS for kind in STRENGTHS for one in STRENGTHS[kind]]
    assert sorted(cases) == sorted(wanted)


def test_a_warning_excuses_no_wrong_value_but_voiding_does(tmp_path):
    store(tmp_path, Case("aomic"))
    store(tmp_path, Case("aomic", "noise", 0.1), gm_ml=615, thickness_mm=2.59)
    store(tmp_path, Case("aomic", "noise", 0.25), gm_ml=620)
    store(tmp_path, Case("aomic", "shift", 1), thickness_mm=2.39, ripple=0.035)
    store(tmp_path, Case("aomic", "shift", 2), ripple=0.1)
    store(tmp_path, Case("aomic", "shift", 4), thickness_mm=2.2, ripple=0.1)
    wrong, needless = (row for row in stress_rows(tmp_path) if row.required in {"0", "≤ a fifth"})
    expected = {"2", "aomic noise 0.25 (gm_ml)", "aomic shift 1 (thickness_mm)"}
    assert set(wrong.ours.split("; ")) == expected
    assert (needless.ours, needless.met, wrong.met) == ("1 of 2", False, False)


def test_the_fit_finds_planted_weights_and_factors():
    rng, weights, factors = np.random.default_rng(0), np.array([1, 8, 3]), np.array([0.02, 0.1])
    faults, groups = np.c_[np.ones(6000), rng.random((6000, 2)) ** 3], rng.integers(2, size=6000)
    scaled = np.abs(rng.normal(0, factors[groups] * np.linalg.norm(faults * weights, axis=1)))
    found = [stress_errors.Change("", 0, *one) for one in zip(scaled, groups, faults, strict=True)]
    assert np.r_[stress_errors.fit(found)] == pytest.approx(np.r_[weights, factors], rel=0.12)
