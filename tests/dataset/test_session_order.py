import pytest

from bidsapp.dataset.reading.tables.session_order import in_time_order


@pytest.mark.parametrize(
    "labels",
    [
        "pre post",
        "before after",
        "ses-PreOp ses-PostOp",
        "screening baseline mid post followup",
        "baseline 6m 12m",
        "bl m06 m12",
        "pre 2wk 1mo 1y",
        "test retest",
        "pre post1 post2",
        "baseline fu2 fu10",
        "2 10",
        "baseline v2 v10",
        "a b c",
        "20200301 20210101",
        "20191220 20200119",
        "baseline mid end",
        "pre1 pre2 post",
        "2h 1d 6mo",
    ],
)
def test_labels_are_ordered_by_their_meaning(labels):
    for given in (sorted(labels.split()), labels.split()[::-1]):
        assert in_time_order(given) == labels.split()


@pytest.mark.parametrize(
    "labels",
    ["drug placebo", "baseline drug", "post 6m", "pre baseline", "1 01", "12m 1y", "x1 y2"],
)
def test_labels_that_do_not_tell_have_no_order(labels):
    assert in_time_order(labels.split()) is None


@pytest.mark.parametrize(
    "labels",
    [
        "pre1 post1 pre2 post2",
        "baseline end followup",
        "pre 30m 2h",
        "pre2wk pre1wk",
        "dayminus14 dayminus7",
        "15122020 01032021",
        "preterm posterior",
    ],
)
def test_labels_in_an_unusual_order_are_not_put_in_another(labels):
    assert in_time_order(labels.split()) in (None, labels.split())
