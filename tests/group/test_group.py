import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.group import read_table
from benchmarks.simulated_study import write_heads
from bidsapp.cli import main
from bidsapp.dataset.records import read_records, write_record
from bidsapp.dataset.writing.simulated import section_files, write_simulated_dataset
from bidsapp.phantoms.mosaic import PIXEL_UM, simulate_section

HOSTILE = '=cmd|"<script>$\\x$'


def run(folder, *options, level="group", config="[group]\npermutations = 20"):
    (folder / "config.toml").write_text(config)
    arguments = [folder / "bids", folder / "out", level, "--config", folder / "config.toml"]
    return main([*map(str, arguments), *options])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Twelve people in two sessions. One scan is noisy, one failed and one was never processed."""
    folder = tmp_path_factory.mktemp("study")
    write_heads(folder, 12, ("a", "b"))
    noisy, failed = (read_records(folder / "out", label)[2] for label in ("0003", "0005"))
    write_record(
        folder / "out", replace(noisy, metrics=noisy.metrics | {"iqr_rps": 70, "noise_rps": 66})
    )
    write_record(folder / "out", replace(failed, status="failed", error="<b>broken</b>"))
    (folder / "bids/sub-new/anat").mkdir(parents=True)
    (folder / "bids/sub-new/anat/sub-new_T1w.nii.gz").touch()
    table = folder / "bids/participants.tsv"
    table.write_text(table.read_text().replace("patient", HOSTILE))
    assert run(folder, "--model", "group + age + sex + tiv_ml", "--contrast", "age") == 0
    return folder


def test_every_scan_has_a_row_and_every_column_a_description(study):
    rows = read_table(study / "out/group_T1w.tsv")
    assert [row["status"] for row in rows] == ["done"] * 10 + ["failed"] + ["done"] * 13 + [
        "missing"
    ]
    assert [
        (row["participant_id"], row["outlier_reason"]) for row in rows if row["outlier"] == "true"
    ] == [("sub-0003", "rating,noise")]
    assert len(read_table(study / "out/group_DK.tsv")) == 24 * 68
    for path in (study / "out").glob("group_*.tsv"):
        assert list(json.loads(path.with_suffix(".json").read_text())) == list(read_table(path)[0])


def test_a_scan_that_moved_is_an_outlier_beside_scans_without_that_rating(study, tmp_path):
    folder = shutil.copytree(study, tmp_path / "study")
    for label, rating in (("0001", 60.0), ("0002", 90.0), ("0004", None)):
        record = read_records(folder / "out", label)[2]
        write_record(
            folder / "out", replace(record, metrics=record.metrics | {"motion_rps": rating})
        )
    assert run(folder, "--stages", "tissue") == 0
    rows = read_table(folder / "out/group_T1w.tsv")
    assert [row["participant_id"] for row in rows if row["outlier_reason"] == "motion"] == [
        "sub-0001"
    ]


def test_a_column_that_only_later_outputs_have_is_kept(study, tmp_path):
    folder = shutil.copytree(study, tmp_path / "study")
    path = folder / "out/sub-0011/ses-b/anat/sub-0011_ses-b_atlas-aseg_morph.tsv"
    path.write_text("name\tvolume_ml\tvolume_error_ml\nregion0\t5.5\t0.25\n")
    assert run(folder, "--stages", "tissue") == 0
    errors = [row["volume_error_ml"] for row in read_table(folder / "out/group_aseg.tsv")]
    assert (errors[0], errors[-1]) == ("n/a", "0.25")


def test_the_planted_effect_is_found_in_twelve_people(study):
    (gm,) = (
        row for row in read_table(study / "out/group_statistics.tsv") if row["measure"] == "gm_ml"
    )
    assert (float(gm["effect"]), gm["people"]) == (pytest.approx(-2, abs=0.6), "12")
    p = nib.load(next((study / "out").glob("group_space-*stat-pfdr*.gz"))).get_fdata()
    assert p[0, 0, 0] == 1 > p.min() > 0
    assert len(list((study / "out").glob("group_hemi-*.shape.gii"))) == 10


def test_users_text_stays_text(study):
    page = (study / "out/group.html").read_text()
    assert "&lt;b&gt;broken" in page
    assert page.count("<script>") == 2  # Our own two: sorting and the review.
    assert {row["group"][:5] for row in read_table(study / "out/group_T1w.tsv")} == {
        "contr",
        "'=cmd",
        "n/a",
    }


def test_the_page_sorts_and_links(study, browser):
    page = browser.new_context(offline=True).new_page()
    page.goto((study / "out/group.html").as_uri())
    assert (
        page.locator(".sheet a").first.get_attribute("href")
        == "sub-0003.html#sub-0003_ses-a_T1w-tissue"
    )
    assert page.locator("#tissue svg").first.locator("a circle").count() == 23
    for order in (1, -1):
        page.locator("#tissue").get_by_role("button", name="tiv ml").click()
        values = np.array(page.locator("#tissue td:nth-child(7)").all_inner_texts(), float)
        assert (order * np.diff(values) >= 0).all()
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize(("most", "shown"), [(5, 5), (0, 1)])
def test_a_large_study_shows_its_worst_scans_and_all_outliers(
    study, tmp_path, monkeypatch, most, shown
):
    monkeypatch.setattr("bidsapp.group.run._MOST_PICTURES", most)
    folder = shutil.copytree(study, tmp_path / "study")
    assert run(folder, "--stages", "tissue") == 0
    page = (folder / "out/group.html").read_text()
    assert f"the worst {shown} of 23" in page
    assert page.count('alt="Two slices"') == shown
    assert "Outliers: 1." in page


def test_a_missing_value_stays_missing_in_the_long_tables(study, tmp_path):
    folder = shutil.copytree(study, tmp_path / "study")
    table = next(folder.glob("out/sub-0000/ses-a/anat/*aseg_morph.tsv"))
    table.write_text("name\tvolume_ml\nregion0\tn/a\nregion1\t5.25\n")
    assert run(folder, "--stages", "tissue") == 0
    rows = read_table(folder / "out/group_aseg.tsv")
    assert [row["volume_ml"] for row in rows[:2]] == ["n/a", "5.25"]


def test_sessions_are_compared_within_people(study, tmp_path):
    folder = shutil.copytree(study, tmp_path / "study")
    assert run(folder, "--model", "session", "--stages", "cortex") == 0
    row = read_table(folder / "out/group_statistics.tsv")[0]
    assert (row["measure"], float(row["effect"])) == (
        "thickness_mm",
        pytest.approx(-0.05, abs=0.005),
    )
    assert not list((folder / "out").glob("group_space-*"))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("group + group:session", 'Write --model "group*session"'),
        ("agee", "Did you mean age?"),
        ("gm_ml + wm_ml + csf_ml + tiv_ml", "tiv_ml follows from gm_ml and"),
    ],
)
def test_a_bad_model_stops_with_the_reason(study, capsys, model, message):
    assert run(study, "--model", model) == 64
    assert message in capsys.readouterr().err


def statistics(folder, measure="thickness_mm"):
    rows = read_table(folder / "group_statistics.tsv")
    return next(row for row in rows if row["measure"] == measure)


def add_columns(folder, **columns):
    table = folder / "bids/participants.tsv"
    lines = zip(table.read_text().splitlines(), *([k, *v] for k, v in columns.items()), strict=True)
    table.write_text("".join("\t".join(line) + "\n" for line in lines))


def test_each_model_keeps_its_results_and_the_latest_are_at_the_top(study, tmp_path):
    folder = shutil.copytree(study, tmp_path / "study")
    first = {path.name: path.read_bytes() for path in folder.glob("out/group_*stat*")}
    for _ in range(2):
        trial = ("--model", "sex*session", "--contrast", "sex:session", "--stages", "cortex")
        assert run(folder, *trial) == 0
    earlier, latest = sorted((folder / "out/group_models").iterdir())
    assert {name: (earlier / name).read_bytes() for name in first} == first
    row = statistics(folder / "out")
    assert row == statistics(latest)
    assert float(row["effect_low"]) < 0 < float(row["effect_high"])
    assert "(session b minus a) is higher for sex m than for f" in row["test"]
    assert row["test"] in (latest / "statistics.html").read_text()
    assert f"{earlier.name}/statistics.html" in (folder / "out/group.html").read_text()


def test_every_map_has_a_sidecar_that_states_its_test(study):
    maps = [path for path in study.glob("out/group_*_stat-*") if path.suffix != ".json"]
    assert len(maps) == 15
    for path in maps:
        about = json.loads(path.with_name(path.name.partition(".")[0] + ".json").read_text())
        assert (about["Contrast"], about["People"]) == ("age", 12)
        assert about["Model"] == "group + age + sex + tiv_ml"
        assert "rises with age" in about["Test"]
        assert about["SmoothingFWHM"] == (15 if "hemi" in path.name else 8)


def test_numbered_sites_get_an_f_test(study, tmp_path):
    folder = shutil.copytree(study, tmp_path / "study")
    add_columns(folder, site="123" * 4)
    assert run(folder, "--model", "site", "--stages", "cortex") == 0
    row, scans = statistics(folder / "out"), read_table(folder / "out/group_cortex.tsv")[:24]
    means = np.array([one["thickness_mm"] for one in scans], float).reshape(4, 3, 2).mean(axis=2)
    f = stats.f_oneway(*means.T).statistic
    assert float(row["partial_eta2"]) == pytest.approx(2 * f / (2 * f + 9), rel=1e-4)
    assert (row["df_contrast"], row["effect"], row["cautions"]) == ("2", "n/a", "n/a")
    assert len(list(folder.glob("out/group_hemi-*_stat-f_*.gii"))) == 2
    assert not list(folder.glob("out/group_*_stat-t_*"))


def test_excluded_scans_leave_the_statistics_and_are_named(study, tmp_path, capsys):
    folder = shutil.copytree(study, tmp_path / "study")
    (folder / "list.txt").write_text("sub-0001\t<i>cyst</i>\nsub-0002_ses-a\n")
    options = ("--model", "age", "--exclude", str(folder / "list.txt"), "--exclude-outliers")
    assert run(folder, *options, "--stages", "tissue") == 0
    scans = read_table(folder / "out/group_T1w.tsv")
    reasons = {n: row["left_out_because"] for n, row in enumerate(scans)}
    assert {n: reason for n, reason in reasons.items() if reason != "n/a"} == {
        **dict.fromkeys((2, 3, 4), "listed for --exclude"),
        6: "outlier by rating, noise",
    }
    kept = [row for row in scans if (row["status"], row["left_out_because"]) == ("done", "n/a")]
    means = pd.DataFrame(kept).astype({"age": float, "gm_ml": float}).groupby("participant_id")
    slope = stats.linregress(means["age"].mean(), means["gm_ml"].mean()).slope
    row = statistics(folder / "out", "gm_ml")
    assert (row["people"], row["scans"], float(row["effect"])) == ("11", "19", pytest.approx(slope))
    page = (folder / "out/group.html").read_text()
    assert "<td>sub-0001_ses-b_T1w</td><td>listed for --exclude</td>" in page
    assert "cyst" not in page
    (folder / "list.txt").write_text("sub-0001_ses-c\nsub-0002")
    assert run(folder, *options) == 64
    assert "list.txt, line 1" in capsys.readouterr().err


def test_a_users_column_with_one_of_our_names_is_kept_and_can_be_tested(study, tmp_path):
    folder = shutil.copytree(study, tmp_path / "study")
    add_columns(folder, status=["ill", "well"] * 6, source=["biobank"] * 12)
    effects = []
    for name in ("status", "user_status", "sex"):
        assert run(folder, "--model", name, "--stages", "spectrum") == 0
        effects.append(statistics(folder / "out", "left_radius_power_1_7")["effect"])
    assert len(set(effects)) == 1
    row = read_table(folder / "out/group_spectrum.tsv")[0]
    assert (row["status"], row["user_status"], row["user_source"]) == ("done", "ill", "biobank")


def test_a_measured_variable_is_borrowed_from_another_session_unless_it_is_time(study, tmp_path):
    folder = shutil.copytree(study, tmp_path / "study")
    for model, scans in (("gm_ml", "24"), ("within(gm_ml)", "22")):
        assert run(folder, "--model", model, "--stages", "tissue", "spectrum") == 0
        assert statistics(folder / "out", "left_radius_power_1_7")["scans"] == scans
    assert run(folder, "--model", "skull_ml", "--stages", "spectrum") == 64


def test_a_planted_shift_of_axons_is_found_in_its_sector(tmp_path):
    files, groups = {}, ["participant_id\tgroup"]
    for number in range(10):
        section = simulate_section(640, um_per_um2=0, has_dust=False, core_um=0, seed=number)
        rng, image = np.random.default_rng(number), section.image.astype(float)
        # A ray in each sector. The deprived animals' rays from 210° to 240° reach further.
        for sector in range(24):
            reach_um = rng.uniform(55, 70) + 28 * (number >= 5 and sector in (14, 15))
            ray = (
                np.linspace(30, reach_um, 400)
                / PIXEL_UM
                * np.exp(-1j * np.radians(15 * sector + 7.5))
            )
            for step in (0, 1, 1j, 1 + 1j):
                image[
                    (320 + (ray + step).imag).astype(int), (320 + (ray + step).real).astype(int)
                ] = 90
        barrels = {"D2": [[80, 80], [126, 80], [126, 126], [80, 126]]}
        files |= section_files(
            f"sub-{number}/micr/sub-{number}_sample-1_BF",
            replace(section, image=image.astype(np.uint8)),
            BarrelOutlines=barrels,
        )
        groups.append(f"sub-{number}\t{'deprived' if number >= 5 else 'control'}")
    write_simulated_dataset(tmp_path / "bids", files | {"participants.tsv": "\n".join(groups)})
    assert run(tmp_path, level="participant") == 0
    assert run(tmp_path, config="[group]\ninner_um = 0\nouter_um = 100") == 0
    shares = [
        row
        for row in read_table(tmp_path / "out/group_sectors.tsv")
        if row["against_degrees"] == "n/a"
    ]
    best = max(shares, key=lambda row: float(row["second_mean"]) - float(row["first_mean"]))
    assert (best["window_degrees"], float(best["p"])) == ("210", pytest.approx(2 / 252))
    assert float(best["p"]) < float(best["p_fwe"]) < 0.25
    page = (tmp_path / "out/group.html").read_text()
    assert 'alt="Mean PinWheels"' in page
    assert 'alt="Sholl profiles by group"' in page
    (contours,) = read_table(tmp_path / "out/group_contours.tsv")
    assert float(contours["p"]) == pytest.approx(2 / 252)
    rows = read_table(tmp_path / "out/group_sholl.tsv")
    assert [float(row["crossings"]) for row in rows if float(row["radius_um"]) == 40] == [24] * 10
    assert {row["tips"] for row in read_table(tmp_path / "out/group_axons.tsv")} <= {"48"}
