import pytest

from bidsapp.dataset.privacy import without_paths
from bidsapp.dataset.reading.tables.sharing import shared_values
from bidsapp.dataset.reading.tables.user_columns import Cell, UserColumn


def shared(name, texts, about=None):
    column = UserColumn(name, [Cell(text, "") for text in texts], about or {})
    return shared_values(column, ((str(n), text) for n, text in enumerate(texts)))


@pytest.mark.parametrize(
    ("name", "texts"),
    [
        ("age", ["20", "31.5", "22-25"]),
        ("reaction_time", ["0.31", "0.52"]),
        ("birth_weight", ["3200", "2019"]),
        ("time", ["pre", "post", "pre", "post"]),
        ("site_name", ["Jena", "Jena", "Bonn"]),
        ("stimulus_ms", ["20200101", "350", "420"]),
        ("dose", ["5 mg", "5 mg", "10 mg", "10 mg"]),
        ("group", ["control", "patient"]),
        ("stage", ["mild cognitive impairment", "mild cognitive impairment", "healthy"]),
    ],
)
def test_numbers_and_categories_are_shared(name, texts):
    assert shared(name, texts) == set(texts)


@pytest.mark.parametrize(
    ("name", "texts"),
    [
        ("surname", ["A", "A", "B", "B"]),
        ("who", ["A", "B", "C", "D"]),
        ("x", ["2021-03-28T14:05:00"] * 4),
        ("x", ["28.3.21"] * 4),
        ("x", ["3/28/2021"] * 4),
        ("x", ["28 Mar 2021"] * 4),
        ("x", ["14:05"] * 4),
        ("x", ["19800101", "19751224"]),
        ("scan_date", ["44283", "44290"]),
        ("year_of_birth", ["1980", "1975"]),
        ("record_number", ["1234567", "7654321"]),
        ("comments", ["ok", "ok", "ok"]),
    ],
)
def test_names_dates_and_identifiers_are_not(name, texts):
    assert shared(name, texts) == set()


def test_a_remark_among_levels_or_numbers_is_left_out():
    assert shared("qc", [*["good"] * 5, "ask her sister"]) == {"good"}
    assert shared("weight", ["60", "70", "80", "70, says her son"]) == {"60", "70", "80"}


def test_declared_levels_are_shared():
    assert shared("arm", ["a", "b"], {"Levels": {"a": "", "b": ""}}) == {"a", "b"}


def test_paths_lose_their_folders_and_other_slashes_stay(tmp_path):
    root = tmp_path / "a b"
    text = f"{root}/x.tsv, /home/someone/y.toml, GM/WM, 1/2, https://a.org/b/c, sub-1/anat/z."
    assert without_paths(text, {"BIDS_DIR": root}) == (
        "BIDS_DIR/x.tsv, y.toml, GM/WM, 1/2, https://a.org/b/c, sub-1/anat/z."
    )
