"""What the demo's FLAIR gives."""

import csv
import json
import shutil

import pytest
from nitransforms.linear import load

from benchmarks.head_measures import apart_mm
from benchmarks.measures import dice
from benchmarks.running import derivative, read_array, read_metrics
from bidsapp.cli import main
from bidsapp.dataset.writing.simulated import demo_lesions
from bidsapp.errors import ExitCode
from bidsapp.phantoms.companions import simulate_companion

STEM = "sub-demo"


@pytest.fixture
def output(demo):
    return demo / "derivatives"


def test_the_planted_lesions_are_found_and_count_as_wm(output, head):
    wmh, gm = (
        read_array(derivative(output, STEM, f"label-{name}_probseg.nii.gz"))
        for name in ("WMH", "GM")
    )
    planted = demo_lesions(head)
    assert dice(wmh > 0.5, planted) > 0.75
    assert gm[planted].mean() < 0.05


def test_the_table_and_the_zones_add_up_to_the_volume(output):
    metrics = read_metrics(output, STEM)
    with derivative(output, STEM, "label-WMH_morph.tsv").open() as table:
        volumes_ml = [float(row["volume_ml"]) for row in csv.DictReader(table, delimiter="\t")]
    zones = ("periventricular", "deep", "juxtacortical", "infratentorial")
    assert len(volumes_ml) == metrics["wmh_count"] > 1
    assert sum(volumes_ml) == pytest.approx(metrics["wmh_ml"], abs=0.01)
    assert sum(metrics[f"wmh_{x}_ml"] for x in zones) == pytest.approx(metrics["wmh_ml"], abs=0.01)


def test_the_transform_is_the_heads_movement(output, head):
    _, moved = simulate_companion("FLAIR", head.t1w, head.labels)
    stored = load(derivative(output, STEM, "from-FLAIR_to-T1w_mode-image_xfm.txt"), fmt="itk")
    assert apart_mm(stored.matrix, moved, head.t1w.grid.points_mm(head.intracranial)).max() < 0.5


@pytest.mark.parametrize(("stage", "more"), [("tissue", []), ("cortex", []), ("head", ["PDw"])])
def test_each_stage_names_the_contrasts_that_it_rests_on(output, stage, more):
    keys = json.loads(derivative(output, STEM, f"desc-{stage}_metrics.json").read_text())
    assert keys["Contrasts"] == ["T1w", "FLAIR", *more]


def test_the_report_shows_the_fit_and_the_largest_lesion(output):
    page = (output / "sub-demo.html").read_text()
    for text in ('on the registered FLAIR"', 'alt="Close view of lesion 1"'):
        assert text in page


def test_a_flair_that_was_dropped_since_voids_no_result(demo, tmp_path):
    study = shutil.copytree(demo, tmp_path / "study")
    flair = study / "bids/sub-demo/anat/sub-demo_FLAIR.nii.gz"
    flair.unlink()
    flair.symlink_to("absent")
    arguments = [
        str(study / "bids"),
        str(study / "derivatives"),
        "participant",
        "--stages",
        "tissue",
    ]
    assert main(arguments) == ExitCode.UNREADABLE_INPUT
    assert read_metrics(study / "derivatives", STEM) == read_metrics(demo / "derivatives", STEM)
