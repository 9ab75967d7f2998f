import json

import pytest

from bidsapp.dataset.reading.tables.participants import Participants
from bidsapp.dataset.reading.tables.user_columns import as_number, is_number
from bidsapp.errors import UserError
from tests.fuzzing import capped, fuzz

PLAIN = "participant_id\tage\tsite\nsub-01\t30.5\tKöln\nsub-Ab\tn/a\tBonn\n"


def read(tmp_path, content):
    (tmp_path / "participants.tsv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    table = Participants.read(tmp_path, ["01", "Ab"])
    assert table.is_numeric("age")
    return table


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\t", ","),
        PLAIN.replace("\t", ";").replace(".", ","),
        PLAIN.replace("\t", ",").replace("30.5", '"30,5"'),
        PLAIN.replace("\t", " \t ").replace("\n", "\t\n\t\t\n"),
        "My study, 2026\n\n" + PLAIN.replace("participant_id\tage", "Participant ID\tAGE"),
        PLAIN.replace("sub-01", "1").replace("sub-Ab", "SUB-AB"),
        *(PLAIN.replace("n/a", missing) for missing in ("", "NA", "NaN", "#N/A", "-", "None")),
    ],
)
def test_spellings_give_one_table(tmp_path, content):
    table = read(tmp_path, content)
    assert table.names == ["age", "site"]
    assert as_number(table.text("age", "01", None)) == 30.5
    assert [
        table.text(*cell, None) for cell in (("age", "Ab"), ("site", "Ab"), ("site", "01"))
    ] == ["", "Bonn", "Köln"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("participant_id", "who"), "has no column participant_id"),
        (PLAIN.replace("n/a", "30s"), "line 3: age is '30s', among numbers"),
        (PLAIN.replace("Köln", '"Köln'), "line 2 opens a quotation mark"),
        (PLAIN.replace("30.5", "1,234"), "line 2: .* decimals or thousands"),
        (PLAIN.replace("\t", ",").replace(".", ","), "line 2 has 4 values for 3 columns"),
        (PLAIN + "01\t31\tKöln", "line 4: sub-01 has the age '31', but '30.5'"),
        (PLAIN.replace("30.5", "1.200"), "line 2: .* decimals or thousands"),
        (PLAIN.replace("sub-Ab", ""), "line 3 has no participant_id"),
        (PLAIN.replace("site", "Age"), "the column age twice"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, content)


def test_a_session_overrides_its_participant(tmp_path):
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\nses-02\t33\n")
    table = read(tmp_path, PLAIN)
    assert [table.text("age", "01", session) for session in ("01", "02")] == ["30.5", "33"]


def test_a_value_that_changes_is_not_filled_in_where_a_session_lacks_it(tmp_path):
    rows = "session_id\tage\tsite\nses-02\t33\tn/a\nses-03\tn/a\tn/a\n"
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text(rows)
    table = read(tmp_path, PLAIN)
    assert [table.text(name, "01", "03") for name in ("age", "site")] == ["", "Köln"]


def column(tmp_path, name, values, levels=None, **about):
    labels = [str(n) for n in range(len(values))]
    rows = [f"sub-{label}\t{value}\n" for label, value in zip(labels, values, strict=True)]
    (tmp_path / "participants.tsv").write_text(f"participant_id\t{name}\n" + "".join(rows))
    if about := about | ({"Levels": levels} if levels else {}):
        (tmp_path / "participants.json").write_text(json.dumps({name: about}))
    table = Participants.read(tmp_path, labels)
    (parsed,) = table.columns.values()
    return parsed, [table.level(parsed.name, label, None) for label in labels]


@pytest.mark.parametrize("name", ["age", "Age at scan"])
def test_a_capped_age_is_a_number_with_a_note(tmp_path, name):
    parsed, values = column(tmp_path, name, ["61", "89+", "70"])
    assert (parsed.is_numeric(), values) == (True, ["61", "89", "70"])
    assert "89+ is read as 89" in parsed.notes[0]


@pytest.mark.parametrize(
    ("name", "given", "levels", "expected"),
    [
        ("sex", "M F female male MALE", {"M": "male", "F": "female"}, "m f f m m"),
        ("Sex", "male f F m male o", None, "male f f male male o"),
        ("sex", "1 2 male F 2.0", {"1": "male", "2": {"Description": "female"}}, "1 2 1 2 2"),
        ("sex", "M F male", {"M": "mother", "F": "father"}, "m f male"),
        ("handedness", "R right L left a R", None, "r r l l a r"),
        ("group", "HC Healthy pd", {"HC": "healthy", "PD": "Parkinson's"}, "hc hc pd"),
        ("group", "m male", None, "m male"),
        ("site", "1 2", {"1": "hospital", "2": "hospital"}, "1 2"),
        ("genotype", "AA Aa aa", {"AA": "", "Aa": "", "aa": ""}, "AA Aa aa"),
        ("region", "NA EU", {"NA": "North America", "EU": "Europe"}, "na eu"),
    ],
)
def test_spellings_of_one_level_are_joined_and_no_others(tmp_path, name, given, levels, expected):
    parsed, values = column(tmp_path, name, given.split(), levels)
    assert values == expected.split()
    assert bool(parsed.notes) == (len(set(values)) < len(set(given.split())))


def test_levels_make_numbers_codes_and_name_the_missing_value(tmp_path):
    levels = {"1": "Bonn", "2": "Jena", "3": "Ulm", "99": "not available"}
    parsed, values = column(tmp_path, "site", ["1", "2", "3", "99"], levels)
    assert (parsed.is_coded, values) == (True, ["1", "2", "3", ""])
    parsed, _ = column(tmp_path, "site", ["1", "2", "3", "4"], levels)
    assert not parsed.is_coded
    assert "write C(site)" in parsed.doubts()[0]


@pytest.mark.parametrize(
    ("name", "values", "missing"),
    [
        ("iq", "95 120 88 999", 1),
        ("score", "0 70 100 -99", 1),
        ("age", "20 50 80 -1", 1),
        ("age", "20 999", 1),
        ("age", "20 31 45 999.0 -99", 2),
        ("age_days", "400 700 1200 999", 0),
        ("change", "0 3 -4 -1", 0),
        ("dose", "0 1 -1", 0),
        ("reaction_ms", "700 850 1100 999", 0),
        ("reaction_ms", "700 750 800 999", 0),
    ],
)
def test_a_code_for_missing_is_missing_and_a_true_value_is_not(tmp_path, name, values, missing):
    given = values.split()
    parsed, read = column(tmp_path, name, given)
    assert read == given[: len(given) - missing] + [""] * missing
    assert len(parsed.notes) == missing


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1 000", 1e3),
        ("1\u202f200,5", 1200.5),
        ("1'000", 1e3),
        ("1.000,5", 1000.5),
        ("2,000,000", 2e6),
    ],
)
def test_thousands_in_groups_are_numbers(tmp_path, text, number):
    parsed, read = column(tmp_path, "dose", [text, text, "500"])
    assert (parsed.is_numeric(), as_number(read[0])) == (True, number)


@pytest.mark.parametrize(
    ("name", "values", "about"),
    [
        ("age_group", "70-79|80-89|90+|80-89", {}),
        ("dosage", "89+|90+", {}),
        ("amyloid", "+|-|-|++", {}),
        ("medication", "none|none|aspirin|ibuprofen|5", {}),
        ("cause", "unknown|stroke|nd", {}),
        ("protocol", "1.100.200|old|new", {}),
        ("genotype", "AA|Aa|aa", {}),
        ("sex", "h|m|h", {}),
        ("arm", "l|left|r|right", {}),
        ("handedness", "100|90|80|-88", {}),
        ("ehi", "1|0.9|0.8|-1", {}),
        ("mmse_change", "1|2|1|-1", {}),
        ("slope", "-2|-6|-3|-9", {}),
        ("age_gap", "3|0|2|-1", {}),
        ("age", "100|999", {"Units": "days"}),
        ("ferritin", "20|90|150|888", {"Maximum": 2000}),
        ("mood", "3|2|3|-1", {"Minimum": -3}),
        ("height", "1.800|1.725|1.600", {}),
        ("weight", "1,250|0,980|2,100", {}),
        ("dose", "1e3|+5|.5|007", {}),
    ],
)
def test_an_unusual_clean_column_is_left_alone(tmp_path, name, values, about):
    user_column, read = column(tmp_path, name, values.split("|"), **about)
    assert (read, user_column.notes) == (values.split("|"), [])
    assert user_column.is_numeric() == all(map(is_number, read))


@pytest.mark.parametrize(
    ("name", "values"),
    [("mmse_change", "1 2 -1 -99"), ("handedness", "100 -80 -999"), ("dose", "10 20 none")],
)
def test_a_missing_value_beside_unusual_ones_gets_a_note(tmp_path, name, values):
    user_column, read = column(tmp_path, name, values.split())
    assert (read, len(user_column.notes)) == ([*values.split()[:-1], ""], 1)


@pytest.mark.parametrize("values", ["1,200 950.5", "1,200 1,300.5", "1.234 950,5"])
def test_one_mark_does_not_show_that_the_other_is_decimal(tmp_path, values):
    with pytest.raises(UserError, match=r"line 2: .* decimals or thousands"):
        column(tmp_path, "dose", values.split())[0].is_numeric()


def test_punctuation_and_alike_labels_are_left_alone(tmp_path):
    rows = [
        ("participant_id", "a, b; c | d", "height"),
        ("sub-1", "participant_id", "5'11\""),
        ("sub-01", "x, y; z | w, v", "6'"),
    ]
    (tmp_path / "participants.tsv").write_text("\n".join(map("\t".join, rows)))
    table = Participants.read(tmp_path, ["1", "01"])
    read = [[table.text(name, label, None) for name in table.names] for label in ("1", "01")]
    assert read == [list(row[1:]) for row in rows[1:]]


def test_a_long_column_is_read_in_linear_time(tmp_path):
    with capped():
        _, values = column(tmp_path, "medication", ["none", "some"] * 15_000)
    assert values[:2] == ["none", "some"]


@pytest.mark.parametrize(
    "name", ["participants.tsv", "participants.json", "sub-01/sub-01_sessions.tsv"]
)
def test_any_table_is_read_or_refused(tmp_path, name):
    files = {
        "participants.tsv": PLAIN + "sub-3\t89+\t1\n",
        "participants.json": '{"site": {"Levels": {"1": "Köln", "2": {"Description": "Bonn"}}}}',
        "sub-01/sub-01_sessions.tsv": "session_id\tage\tsex\nses-1\t30\tM\nses-2\t33\tmale\n",
    }
    (tmp_path / "sub-01").mkdir()
    for path, text in files.items():
        (tmp_path / path).write_text(text)

    def use():
        table = Participants.read(tmp_path, ["01", "Ab", "3"])
        for parsed in table.columns.values():
            if parsed.is_numeric():
                parsed.doubts()
                as_number(table.text(parsed.name, "01", "1"))
            assert isinstance(parsed.spellings, dict)

    assert fuzz(tmp_path / name, files[name].encode(), use, UserError, 600)
