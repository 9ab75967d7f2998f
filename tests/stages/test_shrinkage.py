import json

import pytest

from tests.small_study import SmallStudy, run_in_this_process


def test_densities_are_those_of_the_tissue_before_it_shrank(tmp_path, monkeypatch):
    """Both groups have the same images, but one's tissue was larger by a quarter in life."""
    run_in_this_process(monkeypatch)
    study, rows = SmallStudy(tmp_path), ["participant_id\tgroup"]
    for number in range(6):
        study.put(number, number % 3 + 1)
        rows.append(f"sub-{number}\t{'ab'[number // 3]}")
        path = study.image(number).with_suffix(".json")
        keys = json.loads(path.read_text()) | {"TissueDeformationScaling": (100, 80)[number // 3]}
        path.write_text(json.dumps(keys))
    study.write("bids/participants.tsv", "\n".join(rows))
    study.both("--model", "group")
    imaged = [1e6 * float(x["length_um"]) / float(x["area_um2"]) for x in study.rows()[:3]]
    (row,) = (one for one in study.rows("group_statistics.tsv") if one["measure"] == "length_um")
    assert float(row["effect"]) == pytest.approx((0.8 - 1) * sum(imaged) / 3, rel=1e-4)
