"""What follows from a stage's declaration, shown on a stage that is added by one line."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from bids import BIDSLayout

from benchmarks.group import read_table
from bidsapp.cli import main
from bidsapp.dataset.products import Foreign, Product, spellings
from bidsapp.dataset.records import read_records
from bidsapp.dataset.writing.simulated import section_files, write_simulated_dataset
from bidsapp.phantoms.mosaic import simulate_section
from bidsapp.report import pages
from bidsapp.stages import axons, tissue
from bidsapp.stages.registry import STAGES
from tests.run.spread import stage as spread
from tests.small_study import run_in_this_process


def add_section(folder, label, session, sample=1):
    name = f"sub-{label}/ses-{session}/micr/sub-{label}_ses-{session}_sample-{sample}_BF"
    section = simulate_section(300, seed=ord(session) + sample)
    write_simulated_dataset(folder / "bids", section_files(name, section))


@pytest.fixture
def study(tmp_path, monkeypatch):
    """sub-1 has two sessions, and sub-2 one."""
    monkeypatch.setitem(STAGES, "spread", spread.STAGE)
    loader = pages._environment().loader
    monkeypatch.setattr(loader, "searchpath", [*loader.searchpath, Path(spread.__file__).parent])
    run_in_this_process(monkeypatch)
    for label, session in ("1a", "1b", "2a"):
        add_section(tmp_path, label, session)
    return tmp_path


def run(study, *options, level="participant"):
    return main([str(study / "bids"), str(study / "out"), level, "--nprocs", "1", *options])


def records(study, label="1", stage="spread"):
    return [record for record in read_records(study / "out", label) if record.stage == stage]


def test_a_new_stage_is_planned_run_reported_and_gathered(study, capsys):
    (study / "config.toml").write_text("[spread]\nmost_share = 0.4")
    options = ("--stages", "spread", "--config", str(study / "config.toml"))
    assert run(study, *options, "--dry-run") == 0
    assert "sub-1/micr\tspread\twould run" in capsys.readouterr().out
    assert run(study, *options) == 0
    metrics = json.loads(
        (study / "out/sub-1/ses-a/micr/sub-1_ses-a_sample-1_desc-spread_metrics.json").read_text()
    )
    total_um = sum(record.metrics["pinwheel_length_um"] for record in records(study, stage="axons"))
    assert metrics["total_um"] == pytest.approx(total_um, abs=0.01)
    assert metrics["warning_codes"][0] == "uneven"
    assert any("pinwheel_morph.tsv" in source for source in metrics["Sources"])
    shares = [
        read_table(path)[0]["share"] for path in study.glob("out/sub-1/ses-*/micr/*share.tsv")
    ]
    assert (len(shares), sum(map(float, shares))) == (2, pytest.approx(1))
    assert not records(study, "2")
    assert "*_desc-spread_share.*" in (study / "out/.bidsignore").read_text()
    page = (study / "out/sub-1.html").read_text()
    assert f"together hold {total_um:.0f} µm" in page
    assert records(study)[0].methods.startswith("The lengths of 2 sections")
    assert records(study)[0].methods in page

    assert run(study, level="group") == 0
    row, _ = read_table(study / "out/group_spread.tsv")
    assert (row["participant_id"], float(row["total_um"])) == (
        "sub-1",
        pytest.approx(total_um, 1e-4),
    )
    assert json.loads((study / "out/group_spread.json").read_text())["total_um"]["Units"] == "um"
    assert len(read_table(study / "out/group_axons.tsv")) == 3
    assert (
        'href="sub-1.html#sub-1_ses-a_sample-1_BF-spread"' in (study / "out/group.html").read_text()
    )
    capsys.readouterr()
    assert main(["--bids-exec-spec"]) == 0
    assert "_desc-spread_metrics.json" in capsys.readouterr().out


def test_a_new_session_outdates_it_and_a_failed_one_is_left_out(study, capsys):
    assert run(study) == run(study) == 0
    assert "sub-1 spread: already finished" in capsys.readouterr().err
    add_section(study, "1", "c")
    assert run(study, "--stages", "axons") == 0
    assert records(study)[0].status == "outdated"
    next(study.glob("bids/sub-1/ses-a/micr/*.tif")).write_bytes(b"damaged")
    assert run(study) != 0
    assert records(study)[0].status == "done"
    assert sorted(path.parts[-3] for path in study.glob("out/**/*share.tsv")) == ["ses-b", "ses-c"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"products": []}, "does not declare desc-spread_share.tsv"),
        ({"metrics": []}, "does not declare the metric total_um"),
        ({"needs": []}, "no stage that this one needs declares desc-pinwheel_morph.tsv"),
    ],
)
def test_what_is_not_declared_is_a_fault(study, monkeypatch, capsys, change, message):
    monkeypatch.setitem(STAGES, "spread", replace(spread.STAGE, **change))
    assert run(study, "--participant-label", "1") == 1
    assert message in capsys.readouterr().err


def test_a_stage_without_a_needed_input_is_skipped(study, monkeypatch):
    roles = [axons.MASKS._replace(is_needed=True)]
    monkeypatch.setitem(STAGES, "spread", replace(spread.STAGE, roles=roles))
    assert run(study, "--participant-label", "1") == 0
    assert records(study)[0].error.endswith("ses-a_sample-1_BF.tif has no exclusion masks.")


@pytest.mark.slow
def test_a_later_stage_cannot_take_a_product_for_another_kind(tmp_path):
    (tmp_path / "wrong.py").write_text(
        "from bidsapp.stages.job import Job\n"
        "from bidsapp.stages import tissue\n"
        "def run(job: Job[None]) -> None:\n"
        "    job.reader.image(tissue.FRACTION('GM'))\n"
        "    job.reader.image(tissue.REGION_TABLE)\n"
    )
    api = pytest.importorskip("mypy.api", reason="mypy comes with `make lint`")
    errors = [
        line for line in api.run([str(tmp_path / "wrong.py")])[0].splitlines() if "wrong.py" in line
    ]
    assert len(errors) == 1
    assert 'wrong.py:5: error: Argument 1 to "image"' in errors[0]


def test_a_product_takes_only_the_declared_choices():
    assert tissue.FRACTION("GM").name == "label-GM_probseg.nii.gz"
    for wrong in (tissue.FRACTION("fat"), tissue.FRACTION, tissue.MASK("GM")):
        with pytest.raises(ValueError, match=r"does not allow|zip"):
            assert wrong.name


@pytest.mark.parametrize("name", STAGES)
def test_the_demo_has_what_is_declared_and_no_more(whole_demo, name):
    stage, demo = STAGES[name], whole_demo
    label = "twice" if stage.is_longitudinal else "demo"
    (record,) = (
        record for record in read_records(demo / "derivatives", label) if record.stage == name
    )
    stem = record.scan(demo).stem + r"(_ses-\d)?" * stage.is_longitudinal

    def is_of(path: str, product: Product):
        prefix = "" if isinstance(product, Foreign) else f".*/{stem}_"
        stems = (re.escape(spelt.partition(".")[0]) for spelt, _ in spellings(product.template))
        names = (re.sub("<.*?>", ".*", start) for start in stems)
        return any(re.fullmatch(rf"{prefix}{pattern}\.[\w.]+", path) for pattern in names)

    products = [*stage.products, stage.metrics_file]
    files = [path for path in record.outputs if "/figures/" not in path]
    assert [path for path in files if not any(is_of(path, product) for product in products)] == []
    unwritten = {
        product.template for product in products if not any(is_of(x, product) for x in files)
    }
    of_a_t2w = {"t1wt2wratio.nii.gz", "hemi-{L,R}_t1wt2wratio.shape.gii"}
    on_request = {"desc-volume_lic.nii.gz", "desc-eeg_leadfield.npz"}
    extras = (tissue.LABEL_MAP, tissue.NORMALISED, tissue.LINEAR, tissue.LINEAR_FRACTION)
    on_request |= {x.template for x in (*extras, tissue.TO_LINEAR, *tissue.BY_CONTRAST.values())}
    assert unwritten <= {"desc-stack_morph.tsv", *on_request, *of_a_t2w}
    path = max(demo.glob(f"derivatives/sub-{label}/**/*_{stage.metrics_file.name}"))
    written = json.loads(path.read_text())
    assert {x.key for x in stage.each_metric() if "kappa" not in x.key} <= written.keys()
    assert written["warning_codes"] == [x["code"] for x in record.findings if x["is_warning"]]
    assert {finding["code"] for finding in record.findings} <= {
        check.code for check in stage.all_checks
    }
    assert set(stage.shown) <= {*stage.dictionary, "homogeneity"}


def test_pybids_returns_each_files_own_metadata(demo, tmp_path):
    def wrong(root):
        files = BIDSLayout(root, validate=False).get(subject="demo")
        paths = {
            file: file._path.with_name(file.filename.partition(".")[0] + ".json") for file in files
        }
        described = [file for file in files if paths[file].is_file() and file._path != paths[file]]
        assert len(described) > 100
        return [
            file.filename
            for file in described
            if file.get_metadata() != json.loads(paths[file].read_text())
        ]

    assert wrong(demo / "derivatives") == []
    bare = shutil.copytree(demo / "derivatives", tmp_path / "bare", copy_function=shutil.os.link)
    (bare / "layout_config.json").unlink()
    assert wrong(bare), "pybids no longer needs layout_config.json"


def test_planning_loads_no_numerical_library(sections):
    script = f"""
import sys
from pathlib import Path
from bidsapp.planning import plan
from bidsapp.run import launch
options = plan.Options(bids_dir=Path({str(sections / "bids")!r}), output_dir=Path(), level="")
stages = plan.plan_stages(options)
scans = plan.Selection(options, stages, plan.EntityFilter()).scans("1")
assert list(plan.plan_tasks(stages, scans)) and "numpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
