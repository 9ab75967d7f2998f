"""The group level on simulated results of the change stage."""

import numpy as np
import pytest

from benchmarks.group import read_table
from benchmarks.simulated_study import write_heads
from bidsapp import __version__
from bidsapp.atlas.fsaverage import SIDES
from bidsapp.cli import main
from bidsapp.dataset.records import SHARES, Record, write_record
from bidsapp.dataset.text import tsv_text
from bidsapp.dataset.writing.gifti import shape_xml

PEOPLE, NULL_REGIONS = 24, 400
# Patients lose 1 % of the brain a year, and controls nothing.
PATIENTS_PERCENT = -1.0


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("followed"), np.random.default_rng(0)
    write_heads(folder, PEOPLE, ("a", "b"))
    (folder / "bids/dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.11.1"}')
    (folder / "config.toml").write_text("[group]\npermutations = 0")
    for number in range(PEOPLE):
        label, span, shares = f"sub-{number:04d}", rng.uniform(1, 3), []
        percent = PATIENTS_PERCENT * (number // 2 % 2) * span + rng.normal(0, 0.2)
        own_ml = rng.uniform(3, 5, NULL_REGIONS)
        for session, years, change in (("a", 0.0, 0.0), ("b", span, percent)):
            stem = f"{label}/ses-{session}/anat/{label}_ses-{session}"
            metrics = {
                "years": years,
                "brain_change_percent": change,
                "thickness_mm": rng.normal(2.5, 0.01),
            }
            metrics["brain_percent_per_year"] = percent / span
            shares.append({"source": f"{stem}_T1w.nii.gz", "stem": "", "metrics": metrics})
            volumes_ml = own_ml + rng.normal(0, 0.02, NULL_REGIONS)
            rows = [{"name": f"r{n}", "volume_ml": one} for n, one in enumerate(volumes_ml)]
            files = {
                "atlas-aseg_desc-change_morph.tsv": tsv_text(list(rows[0]), rows),
                "atlas-DK_desc-change_morph.tsv": f"name\tthickness_mm\nr\t{rng.random()}\n",
            }
            for hemi in SIDES:
                name = f"hemi-{hemi}_space-fsaverage5_desc-change_thickness.shape.gii"
                files[name] = shape_xml(rng.normal(2.5, 0.1, 10242), hemi, "thickness")
            for name, text in files.items():
                (folder / f"out/{stem}_{name}").write_text(text)
        fields = {"stage": "change", "status": "done", "version": __version__}
        record = Record(source=f"{label}/anat", stem=label, details={SHARES: shares}, **fields)
        write_record(folder / "out", record)
    return folder


def statistics(study, *model):
    folders = [str(study / "bids"), str(study / "out"), "group", "--stages", "change"]
    assert main([*folders, "--config", str(study / "config.toml"), "--model", *model]) == 0
    return {(x["family"], x["measure"]): x for x in read_table(study / "out/group_statistics.tsv")}


def test_the_group_by_time_model_finds_the_rate_and_nothing_in_null_regions(study):
    rows = statistics(study, "group*years", "--contrast", "group:years")
    brain = rows["change since first", "brain_change_percent"]
    assert float(brain["effect"]) == pytest.approx(PATIENTS_PERCENT, abs=0.15)
    null = [
        float(row["p"]) for (family, _), row in rows.items() if family.startswith("change_aseg")
    ]
    assert len(null) == NULL_REGIONS
    assert 0.015 < np.mean(np.array(null) < 0.05) < 0.085
    assert "change rates" not in {family for family, _ in rows}
    assert (
        study / "out/group_hemi-L_space-fsaverage5_stat-t_desc-change_thickness.shape.gii"
    ).is_file()


def test_rates_are_compared_between_people(study):
    rows = statistics(study, "group")
    rate = rows["change rates", "brain_percent_per_year"]
    assert (float(rate["effect"]), int(rate["people"])) == (
        pytest.approx(PATIENTS_PERCENT, abs=0.15),
        PEOPLE,
    )
    assert "change since first" not in {family for family, _ in rows}
