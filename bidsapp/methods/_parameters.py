"""Checks that the settings of all methods share. They run on what users typed."""

from collections.abc import Iterable


def require_number(settings: object, name: str, low: float, high: float) -> None:
    value = getattr(settings, name)
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}.")


def require_whole_number(settings: object, name: str, low: int, high: int) -> None:
    value = getattr(settings, name)
    if type(value) is not int or not low <= value <= high:
        raise ValueError(f"{name} must be a whole number from {low} to {high}, got {value!r}.")


def require_choice(settings: object, name: str, choices: Iterable[str]) -> None:
    value, choices = getattr(settings, name), tuple(choices)
    if value not in choices:
        known = " or ".join(f'"{choice}"' for choice in choices)
        raise ValueError(f"{name} must be {known}, got {value!r}.")


def require_flag(settings: object, name: str) -> None:
    if not isinstance(value := getattr(settings, name), bool):
        raise ValueError(f"{name} must be true or false, got {value!r}.")
