"""The spectra of public heads."""

from benchmarks import spectrum_measures as measures


def test_power_does_not_depend_on_how_the_sphere_is_turned(aomic):
    assert measures.rotation_change_percent(aomic, "sub-aomic") <= 1


def test_twice_the_bandwidth_gives_the_same_power(aomic):
    assert measures.bandwidth_change_percent(aomic, "sub-aomic") <= 1.5


def test_rescan_agrees(heads):
    assert measures.rescan_correlation(heads) > 0.97


def test_sound_heads_are_not_flagged(aomic):
    assert "Check before use" not in (aomic / "sub-aomic.html").read_text()
