"""The commands of docs/study.md, as they stand there."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd

from benchmarks.simulated_study import write_heads
from bidsapp.cli import main

PAGE = (Path(__file__).parents[2] / "docs/study.md").read_text()
PROCESS, *COMPARE = (shlex.split(one) for one in re.findall(r"(?m)^kopfwerk (.*)", PAGE))


def test_the_first_command_takes_a_t1w_as_far_as_the_cortex(demo, tmp_path, monkeypatch, capsys):
    for theirs, ours in (("bids", "bids"), ("derivatives", "out")):
        shutil.copytree(demo / theirs, tmp_path / ours, copy_function=os.link)
    monkeypatch.chdir(tmp_path)
    assert main(PROCESS) == 0
    assert re.findall(r"(\w+): already finished", capsys.readouterr().err) == ["tissue", "cortex"]


def test_the_others_find_a_planted_loss_without_the_rejected_scan(tmp_path, monkeypatch):
    write_heads(tmp_path, 20)
    monkeypatch.chdir(tmp_path)
    Path("ratings.tsv").write_text("source\trating\texclude\nsub-0003_T1w\treject\tyes\n")
    Path("quick.toml").write_text("[group]\npermutations = 100")
    assert [main([*one, "--config", "quick.toml"]) for one in COMPARE] == [0, 0]
    (row,) = (
        pd.read_csv("out/group_statistics.tsv", sep="\t").query("measure == 'gm_ml'").itertuples()
    )
    assert (row.people, row.effect_high < 0, row.p_fwe < 0.05) == (19, True, True)
    names = {}
    exec(re.search(r"(?s)```python\n(.*?)```", PAGE)[1], names)
    assert len(names["kept"]) == 19
    assert Path("grey-matter.pdf").stat().st_size > 1000
