"""The methods paragraphs of tissue, cortex and spectrum say what ran, and no more."""

import json

import pytest

from bidsapp.report.pages import describe_methods

LEFT_ALONE = {"checks": {"left": {}}}


def paragraph(demo, stage, settings=(), details=(), codes=()):
    (path,) = demo.rglob(f"*_desc-{stage}_record.json")
    record = json.loads(path.read_text())
    record["details"] |= dict(details)
    record["details"]["settings"] |= dict(settings)
    findings = [{"code": code, "message": "", "is_warning": False} for code in codes]
    return describe_methods(record | {"findings": findings})[0]


@pytest.mark.parametrize(
    ("stage", "change", "gained", "lost"),
    [
        ("tissue", {"settings": {"denoising": 0}}, None, "non-local means"),
        ("tissue", {"settings": {"denoising": 0.8}}, "2010; strength 0.8", None),
        ("tissue", {"settings": {"bias_correction": 0.9}}, "white matter (strength 0.9", None),
        ("tissue", {"settings": {"local_adaptation": 0}}, "global levels", "local levels"),
        ("tissue", {"settings": {"cleanup": 0}}, None, "meninges and vessels"),
        ("tissue", {"settings": {"cleanup": 1}}, "clean-up strength 1)", None),
        ("tissue", {"codes": ["mp2rage"]}, "background noise", "T1-weighted"),
        ("tissue", {"codes": ["echoes_combined"]}, "root mean square", None),
        ("tissue", {"codes": ["wrap_around"]}, "wrap-around", None),
        ("tissue", {"codes": ["skull_stripped"]}, "skull had been removed", None),
        ("tissue", {"codes": ["unwrapped_integers"]}, "wrapped around", None),
        ("tissue", {"details": {"voxel_mm": [1.0, 1.0, 3.0]}}, "3.0 mm were resampled", None),
        ("cortex", {"settings": {"thickness_method": "laplace"}}, "Laplace", "projection-based"),
        ("cortex", {"settings": {"smoothing_fwhm_mm": 0}}, "without smoothing", "half maximum"),
        ("cortex", {"settings": {"smoothing_fwhm_mm": 7.5}}, "maximum of 7.5 mm", "15 mm"),
        ("cortex", {"details": LEFT_ALONE}, "left hemisphere alone", "each hemisphere"),
        ("spectrum", {"details": LEFT_ALONE}, "left hemisphere alone", "each hemisphere"),
        ("spectrum", {"settings": {"bandwidth": 64}}, "16,384 directions", "degree 512"),
        (
            "spectrum",
            {"settings": {"projection": "direct"}},
            "outermost point",
            "own, unregistered",
        ),
        ("spectrum", {"details": {"surfaces": "FreeSurfer"}}, "(curv)", "midthickness"),
    ],
)
def test_the_paragraph_follows_what_ran(demo, stage, change, gained, lost):
    usual, changed = paragraph(demo, stage), paragraph(demo, stage, **change)
    if gained:
        assert (gained in usual, gained in changed) == (False, True)
    if lost:
        assert (lost in usual, lost in changed) == (True, False)


def test_sharpening_has_no_setting_and_is_always_named(demo):
    off = dict.fromkeys(("denoising", "local_adaptation", "cleanup"), 0)
    assert "sharpened" in paragraph(demo, "tissue", settings=off)
