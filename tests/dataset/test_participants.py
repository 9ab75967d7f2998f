import pytest

from bidsapp.dataset.participants import Participants, as_number
from bidsapp.errors import UserError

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
        *(PLAIN.encode(one) for one in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\t", ","),
        PLAIN.replace("\t", ";").replace(".", ","),
        PLAIN.replace("\t", ",").replace("30.5", '"30,5"'),
        PLAIN.replace("\t", " \t ").replace("\n", "\t\n\t\t\n"),
        "My study, 2026\n\n" + PLAIN.replace("participant_id\tage", "Participant ID\tAGE"),
        PLAIN.replace("sub-01", "1").replace("sub-Ab", "SUB-AB"),
        *(PLAIN.replace("n/a", one) for one in ("", "NA", "NaN", "#N/A", "-", "None")),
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
        (PLAIN.replace("n/a", "89+"), r"line 3: age is '89\+', among numbers"),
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
