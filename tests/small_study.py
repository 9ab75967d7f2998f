"""A dataset of tiny micrographs that tests may change at will, and both levels run on it."""

import json
import shutil
from functools import cache

from benchmarks.group import read_table
from bidsapp.cli import main
from bidsapp.dataset.writing.simulated import section_files
from bidsapp.phantoms.mosaic import simulate_section
from bidsapp.run.worker import Worker
from bidsapp.stages.axons import stack, steps


def run_in_this_process(monkeypatch):
    """Starting a worker and drawing take most of such a run's time."""

    def call(_, function, *arguments, **callbacks):
        return function(*arguments, **callbacks)

    monkeypatch.setattr(Worker, "call", call)
    monkeypatch.setattr(steps, "draw_axon_figures", lambda *_: {"traces": b"picture"})
    monkeypatch.setattr(steps, "draw_arbor", lambda *_: b"picture")
    monkeypatch.setattr(stack, "draw_stack", lambda *_: b"picture")
    for name in ("draw_group_wheels", "draw_group_sholl"):
        monkeypatch.setattr(f"bidsapp.group.axons.{name}", lambda *_: b"picture")
    for name in ("spare_the_collector", "return_freed_memory"):
        monkeypatch.setattr(f"bidsapp.run.execution.{name}", lambda: None)


@cache
def _section(seed):
    files = section_files("", simulate_section(256, seed=seed))
    return {ending: x.encode() if isinstance(x, str) else x for ending, x in files.items()}


class SmallStudy:
    def __init__(self, folder, labels=(), name="Sections", first_seed=1):
        self.folder, self.bids, self.out = folder, folder / "bids", folder / "out"
        self.bids.mkdir(parents=True)
        self.rename_dataset(name)
        for seed, label in enumerate(labels, first_seed):
            self.put(label, seed)

    def rename_dataset(self, name):
        description = {"Name": name, "BIDSVersion": "1.11.1"}
        (self.bids / "dataset_description.json").write_text(json.dumps(description))

    def image(self, label, sample=1):
        return self.bids / f"sub-{label}/micr/sub-{label}_sample-{sample}_BF.tif"

    def put(self, label, seed, sample=1):
        (image := self.image(label, sample)).parent.mkdir(parents=True, exist_ok=True)
        for ending, content in _section(seed).items():
            image.with_suffix(ending).write_bytes(content)

    def rename(self, label, new):
        for path in self.bids.glob(f"sub-{label}/micr/*"):
            target = self.bids / f"sub-{new}/micr" / path.name.replace(f"-{label}_", f"-{new}_", 1)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.rename(target)
        shutil.rmtree(self.bids / f"sub-{label}")

    def write(self, name, text):
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def run(self, level, *options, out=None):
        return main([*map(str, (self.bids, out or self.out, level, "--nprocs", 1, *options))])

    def both(self, *group_options):
        assert self.run("participant") == 0
        assert self.run("group", *group_options) == 0

    def rows(self, name="group_axons.tsv"):
        return read_table(self.out / name)

    def group_text(self):
        """All that the group's files hold."""
        paths = (*self.out.glob("group*"), *self.out.glob("group*/**/*"))
        return "".join(path.read_text(errors="replace") for path in paths if path.is_file())

    def kept(self):
        paths = (path for path in self.out.glob("sourcedata/kept/**/*") if path.is_file())
        return {path.name: path.read_bytes() for path in paths}
