"""How a method tells how far it is."""

from collections.abc import Callable

# Takes the next step's name, and the share of the work that is done.
Progress = Callable[[str, float], None]


def silent(step: str, share: float) -> None:
    """The `Progress` of a caller who gave none."""
