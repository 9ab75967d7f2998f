"""Rating scans and scrolling through them, in a real browser."""

import io
import json
import shutil
from urllib.request import urlopen

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect

from benchmarks.simulated_study import write_heads
from bidsapp.dataset.records import read_records
from tests.group.test_group import run

COMMENT = '=HYPERLINK("x")\t<img src=x onerror="document.title=1"> </script>'


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    write_heads(folder, 16)
    assert run(folder) == 0
    return folder


def test_ratings_survive_the_browser_and_exclude_the_rejected(browser, study, tmp_path):
    def opened():
        path = shutil.which("chromium") or shutil.which("chromium-browser")
        context = browser.browser_type.launch_persistent_context(
            tmp_path / "profile", executable_path=path
        )
        page = context.new_page()
        page.goto((study / "out/group.html").as_uri())
        page.get_by_role("button", name="Start").click()
        return context, page

    context, page = opened()
    first, second, third = page.eval_on_selector_all(
        ".sheet a", "x => x.map(a => a.dataset.source)"
    )[:3]
    page.keyboard.press("a")
    page.keyboard.press("c")
    page.keyboard.insert_text(COMMENT)
    for key in ("a", "Enter", "r"):
        page.keyboard.press(key)
    expect(page.locator("#review .scan")).to_contain_text(third)
    context.close()

    context, page = opened()
    expect(page.locator("#review .progress")).to_have_text("2 of 16 rated")
    expect(page.locator("#review .scan")).to_contain_text(third)
    expect(page.locator("#age .chosen").first).to_have_attribute("data-source", third)
    page.keyboard.press("p")
    expect(page.get_by_label("Comment")).to_have_value(f"{COMMENT}a")
    assert page.title() == "Group · Kopfwerk"
    with page.expect_download() as download:
        page.get_by_role("button", name="Export").click()
    download.value.save_as(tmp_path / "ratings.tsv")
    context.close()

    ratings = pd.read_csv(tmp_path / "ratings.tsv", sep="\t", index_col="source")
    assert ratings.rating.to_dict() == {first: "accept", second: "reject"}
    assert ratings.comment[second].startswith("'=HYPERLINK")
    folder = shutil.copytree(study, tmp_path / "study")
    assert run(folder, "--exclude", str(tmp_path / "ratings.tsv")) == 0
    table = pd.read_csv(folder / "out/group_study.tsv", sep="\t", index_col="source")
    assert table.left_out_because.dropna().index.tolist() == [second]
    page = browser.new_page()
    page.goto((folder / "out/group.html").as_uri())
    expect(page.locator("body")).not_to_contain_text("<img src=x")
    expect(page.locator("#age .hollow").first).to_have_attribute("data-source", second)


def test_the_curve_over_age_is_the_least_squares_one(browser, study):
    table = pd.read_csv(study / "out/group_study.tsv", sep="\t")
    off = table.tissue_gm_ml - np.polyval(np.polyfit(table.age, table.tissue_gm_ml, 2), table.age)
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto((study / "out/group.html").as_uri())
    titles = page.get_by_role("img", name="gm_ml over age").locator("title").all_text_contents()
    shown = [float(one.split()[-2]) for one in titles]
    np.testing.assert_allclose(shown, off / off.std(ddof=3), atol=0.051)
    expect(page.locator("#review")).to_be_hidden()


def test_the_studys_table_has_plain_described_columns_and_the_long_tables_values(study):
    table, regions = (pd.read_csv(study / f"out/group_{x}.tsv", sep="\t") for x in ("study", "DK"))
    dictionary = json.loads((study / "out/group_study.json").read_text())
    assert list(dictionary) == list(table)
    assert all(name.isidentifier() and name.isascii() for name in table)
    assert not [name for name, one in dictionary.items() if "another version" in one["Description"]]
    expected = regions.query("hemi == 'R' and name == 'insula'").thickness_mm
    assert table.DK_R_insula_thickness_mm.tolist() == expected.tolist()


def test_the_slices_jump_to_a_place_and_lose_their_contours(browser, demo):
    report = demo / "derivatives/sub-demo.html"
    (record,) = (one for one in read_records(report.parent, "demo") if one.stage == "tissue")
    page = browser.new_context(offline=True).new_page()
    page.goto(report.as_uri())
    page.get_by_role("button", name="Lesion 1").click()
    voxel = np.dot(
        record.details["stack"]["world_to_voxel"], [*record.details["places"]["Lesion 1"], 1]
    )
    x, y, z = np.floor(voxel + 0.5).astype(int)
    stack, axial = page.locator(".stack"), page.locator(".stack canvas").first
    expect(stack).to_have_attribute("data-voxel", f"{x},{y},{z}")

    def pixels():
        address = axial.evaluate("canvas => canvas.toDataURL()")
        return np.array(Image.open(io.BytesIO(urlopen(address).read())).convert("RGB"), int)

    assert (pixels() == (0x1E, 0x90, 0xFF)).all(axis=2).mean() > 0.005
    stack.get_by_label("Contours").uncheck()
    plain = pixels()
    assert not (plain == (0x1E, 0x90, 0xFF)).all(axis=2).any()
    # The lesion is as dark as GM in the middle of the WM, which is drawn at 204.
    assert 100 < plain[len(plain) - 3 * (y + 1), 3 * x, 0] < 175
    axial.hover()
    page.mouse.wheel(0, -1)
    expect(stack).to_have_attribute("data-voxel", f"{x},{y},{z + 1}")


def test_a_key_counts_also_after_a_click_into_the_report(browser, demo):
    page = browser.new_context(offline=True).new_page()
    page.goto((demo / "derivatives/group.html").as_uri())
    page.get_by_role("button", name="Start").click()
    report = page.frame_locator("#review iframe")
    # It shows once the report's script has run.
    report.get_by_text("All slices").click()
    report.get_by_text("All slices").press("d")
    expect(page.locator(".sheet a")).to_have_attribute("data-rating", "doubtful")
