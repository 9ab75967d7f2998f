"""Any sequence of runs, kills and edits loses nothing, and ends in a fresh run's tables."""

import itertools
import json
import random
import shutil
from pathlib import Path

import pytest

from tests.small_study import SmallStudy, run_in_this_process

STEPS = 45
NAMES = ("group_statistics.R", "group_sectors.pdf", "group_axons.xlsx", "sub-1/micr/sub-1_x.txt")


class Killed(BaseException):
    pass


class History:
    """`mine` are the user's own files, and `edits` what they wrote into ours."""

    def __init__(self, folder, seed, monkeypatch):
        self.study, self.random = SmallStudy(folder, "123"), random.Random(seed)
        self.patch, self.count = monkeypatch, itertools.count(4)
        self.mine, self.edits, self.excluded, self.rings = {}, [], None, {}

    def labels(self):
        return sorted(path.name[4:] for path in self.study.bids.glob("sub-*"))

    def images(self):
        return sorted(self.study.bids.glob("sub-*/micr/*.tif"))

    def step(self):
        runs = (self.participant_level, self.group_level, self.kill)
        edits = (self.add_scan, self.change_scan, self.remove_scan, self.rename, self.ignore)
        edits += (self.move_dataset, self.add_file, self.edit_ours, self.empty_ours)
        self.random.choice(self.random.choice((runs, edits)))()

    def add_scan(self):
        label = self.random.choice([*self.labels(), next(self.count)])
        self.study.put(label, self.random.randrange(1, 9), sample=next(self.count))

    def change_scan(self):
        sidecar = self.random.choice(self.images()).with_suffix(".json")
        keys = json.loads(sidecar.read_text())
        sidecar.write_text(json.dumps(keys | {"ExclusionRadius": next(self.count)}))

    def remove_scan(self):
        if (image := self.random.choice(self.images())).parts[-3] != "sub-1":
            self.random.choice((image.unlink, lambda: shutil.rmtree(image.parents[1])))()

    def rename(self):
        if (label := self.random.choice(self.labels())) != "1":
            self.study.rename(label, next(self.count))

    def ignore(self):
        label = self.random.choice(self.labels())
        self.study.write(self.study.bids / ".bidsignore", f"sub-{label}" * (label != "1"))

    def move_dataset(self):
        self.study.bids = self.study.bids.rename(self.study.folder / f"bids{next(self.count)}")

    def add_file(self):
        path = self.study.write(self.study.out / self.random.choice(NAMES), f"{next(self.count)}")
        self.mine[path] = path.read_bytes()

    def ours(self):
        """The group level takes the tables that it gathers as they are, so those are left."""
        paths = (*self.study.out.glob("sub-*/micr/*"), *self.study.out.glob("*.[ht]*"))
        gathered = ("pinwheel_morph.tsv", "sholl_morph.tsv")
        return sorted(x for x in paths if x not in self.mine and not x.name.endswith(gathered))

    def edit_ours(self):
        if paths := [x for x in self.ours() if x.read_bytes() not in self.edits]:
            self.edits.append(f"edit {next(self.count)}".encode())
            self.random.choice(paths).write_bytes(self.edits[-1])

    def empty_ours(self):
        if paths := [x for x in self.ours() if x.read_bytes() not in self.edits]:
            self.random.choice(paths).write_bytes(b"")

    def config(self, rings):
        return "--config", self.study.write("config.toml", f"[axons]\nrings = {rings}")

    def participant_options(self):
        chosen = "--participant-label", self.random.choice(self.labels())
        options = (), chosen, ("--outputs", "minimal"), self.config(self.random.randrange(2, 5))
        return self.random.choice(options)

    def participant_level(self):
        assert self.study.run("participant", *self.participant_options()) in (0, 18)

    def kill(self):
        """From some rename or deletion on, no change reaches the disk."""
        left = itertools.count(self.random.choice((1, 3, 10, 40)) + self.random.randrange(9), -1)

        def dying(function):
            def call(*arguments, **options):
                if next(left) <= 0:
                    raise Killed
                return function(*arguments, **options)

            return call

        arguments = self.random.choice((("participant", *self.participant_options()), ("group",)))
        with self.patch.context() as patch:
            for owner, name in ((Path, "replace"), (Path, "unlink"), (shutil, "move")):
                patch.setattr(owner, name, dying(getattr(owner, name)))
            patch.setattr(shutil, "rmtree", dying(shutil.rmtree))
            try:
                self.study.run(*arguments)
            except Killed:
                return

    def group_level(self):
        study, choice, options = self.study, self.random.randrange(5), ()
        if choice == 0:
            assert study.run("group", "--participant-label", self.labels()[-1]) in (0, 18)
        if is_renewed := self.random.random() < 0.5 or not list(
            study.out.glob("sub-1/micr/*s.json")
        ):
            assert study.run("participant", *self.config(3)) == 0
        if choice == 1:
            self.excluded = self.random.choice(self.labels())
            options = "--exclude", study.write("list.txt", f"sub-{self.excluded}")
        assert study.run("group", *options) == 0
        self.compare_with_a_fresh_run(is_renewed)

    def compare_with_a_fresh_run(self, is_renewed):
        study, fresh = self.study, self.study.folder / f"fresh{next(self.count)}"
        assert study.run("participant", *self.config(3), out=fresh) == 0
        listed = "--exclude", study.write("list.txt", f"sub-{self.excluded}")
        assert study.run("group", *listed * (self.excluded in self.labels()), out=fresh) == 0
        if is_renewed:
            assert self.tables(study.out) == self.tables(fresh)
        # Without a participant level since the last edits, some rows only lack their result.
        for ours, theirs in zip(study.rows(), study.rows(fresh / "group_axons.tsv"), strict=True):
            keys = ["source", "left_out_because", *["length_um"] * (ours["status"] == "done")]
            assert [ours[key] for key in keys] == [theirs[key] for key in keys]
            assert (ours["status"] == "done") == (ours["length_um"] != "n/a")

    def tables(self, folder):
        return {path.name: path.read_text() for path in folder.glob("group_*.tsv")}

    def check_nothing_is_lost(self):
        assert {path: path.read_bytes() for path in self.mine} == self.mine
        paths = (path for path in self.study.out.rglob("*") if path.is_file())
        assert set(self.edits) <= {path.read_bytes() for path in paths}
        kept = (path for path in self.study.out.glob("sourcedata/kept/**/*") if path.is_file())
        assert {path.read_bytes() for path in kept} <= set(self.edits)


@pytest.mark.parametrize("seed", range(3))
def test_any_history_loses_nothing_and_ends_as_a_fresh_run(tmp_path, monkeypatch, seed):
    run_in_this_process(monkeypatch)
    history = History(tmp_path, seed, monkeypatch)
    for _ in range(STEPS):
        history.step()
        history.check_nothing_is_lost()
    history.group_level()
