"""The check by which a stage passes on the warnings of one that it is built on."""

from bidsapp.checks._check import Check


def passed_on(stage: str) -> Check:
    """It voids nothing itself: the earlier stage's checks name what they void in later ones."""
    return Check(
        f"doubtful_{stage}",
        f"The {stage} stage gave a warning that matters here",
        f"The {stage} stage gave warnings ({{codes}}). They apply here too.",
        "See that warning",
    )
