import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import figures, page
from benchmarks.__main__ import SIMULATED, USUAL, all_benchmarks, choose
from benchmarks.running import Row, at_least, at_most, run_timed

KNOWN = all_benchmarks(Path())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count memory in other units")
def test_the_peak_is_the_command_s_and_not_the_benchmark_s():
    ballast = np.ones(300_000_000, np.uint8)
    cost = run_timed([sys.executable, "-c", "b'x' * 100_000_000"])
    assert 0.1 < cost.peak_gb < 0.2 < ballast.nbytes / 1e9


def test_a_failed_command_gives_no_figure():
    with pytest.raises(RuntimeError, match="failed"):
        run_timed([sys.executable, "-c", "raise SystemExit(3)"])


def test_each_benchmark_has_one_place_in_the_docs():
    assert sorted(page.places(page.PAGE.read_text(encoding="utf-8"))) == sorted(KNOWN)


def test_the_docs_show_the_stored_figures():
    text = page.PAGE.read_text(encoding="utf-8")
    assert sorted(path.stem for path in figures.FOLDER.iterdir()) == sorted(KNOWN)
    assert [x for x in KNOWN if page.with_table(text, x, figures.read(x)) != text] == []


def test_figures_come_back_as_they_were_stored(monkeypatch, tmp_path):
    rows = [
        at_most("Count", 0, 9),
        at_least("Dice", 0.8, 0.9, 0.7),
        Row('"µm"', "1; 2", "1", np.True_),
    ]
    stored = figures.measured_here(rows)
    monkeypatch.setattr(figures, "FOLDER", tmp_path)
    figures.write("a", stored)
    assert (figures.read("a"), figures.read("b")) == (stored, None)


@pytest.mark.parametrize(
    ("old", "new", "is_timed", "is_worse"),
    [
        (at_least("Dice", 0.90, 0.95), at_least("Dice", 0.8995, 0.95), False, False),
        (at_least("Dice", 0.98, 0.95), at_least("Dice", 0.97, 0.95), False, True),
        (at_least("Dice", 0.98, 0.95), at_least("Dice", np.nan, 0.95), False, True),
        (at_most("Error", 2, 1), at_most("Error", 1.5, 1), False, False),
        (at_most("Error", 2, 9), at_most("Error", 2.4, 9), False, True),
        (at_most("Ratio", 2, 9), at_most("Ratio", 2.4, 9), True, False),
        (at_most("A: seconds", 2, 9), at_most("A: seconds", 2.4, 9), False, False),
        (Row("Sound", "yes", "yes", True), Row("Sound", "no", "yes", False), False, True),
        (Row("Sound", "no", "yes", False), Row("Sound", "no", "yes", False), False, False),
        (at_most("Old", 2, 9), at_most("New", 20, 9), False, False),
    ],
)
def test_only_a_figure_that_got_worse_fails(old, new, is_timed, is_worse):
    assert bool(list(figures.regressions([old], [new], is_timed=is_timed))) == is_worse


def test_a_table_replaces_its_own_place_alone():
    text = "".join(f"<!-- bench: {x} -->\nold {x}\n<!-- end of bench -->\nprose\n" for x in "ab")
    measured = figures.Figures("abc", "x86", [at_most(r"Error \1", 3.0, 2), at_most("Count", 7, 9)])
    new = page.with_table(text, "a", measured)
    assert "| Measure | Kopfwerk | Required |\n|---|---|---|\n" in new
    assert "| Error \\1 | 3.000 **missed** | ≤ 2 |\n| Count | 7 | ≤ 9 |\n" in new
    assert ("old a" in new, "old b" in new, new.count("prose")) == (False, True, 2)
    with pytest.raises(ValueError, match="no place"):
        page.with_table(text, "c", measured)


def test_without_the_scans_only_simulations_run():
    assert choose(KNOWN, ["all"], has_data=True) == list(KNOWN)
    assert sorted(choose(KNOWN, [], has_data=True)) == sorted(USUAL)
    assert sorted(choose(KNOWN, ["all"], has_data=False)) == sorted(SIMULATED)
    assert set(choose(KNOWN, [], has_data=False)) == set(SIMULATED) & set(USUAL)
    with pytest.raises(ValueError, match="cortex needs the public scans"):
        choose(KNOWN, ["cortex"], has_data=False)
