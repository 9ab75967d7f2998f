"""The change stage on a real rescan, and on real strangers."""

from benchmarks import change


def test_a_rescan_with_another_protocol_changes_little_and_is_warned_of(heads):
    later = change.metrics(heads, "sub-pair_ses-2")
    assert abs(later["brain_change_percent"]) <= 0.3
    assert "changed_voxels" in later["warning_codes"]
    assert later["thickness_change_mm"] is None
    # Only one scan shows the marrow, so the skull would give a false scale of 0.9 %.
    assert later["scanner_scale_percent"] is None
    _, thickness_mm, per_scan_mm = change.rescan_differences(heads, "pair")
    assert thickness_mm <= 0.6 * per_scan_mm


def test_strangers_are_told_from_a_true_pair(heads):
    stems = ("sub-aomic", "sub-ecog", "sub-pair_ses-1", "sub-pair_ses-2")
    rows = change.stranger_rows({stem: change.read_visit(heads, stem) for stem in stems})
    assert [row for row in rows if not row.met] == []
