"""The parameters under [group] in the config file."""

from dataclasses import dataclass

from bidsapp.methods._parameters import require_number, require_whole_number


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The group level's parameters.

    Two columns are named: the scanner's site, and the groups that the pictures compare.
    """

    site_column: str = "site"
    group_column: str = "group"
    permutations: int = 2000
    smoothing_fwhm_mm: float = 8.0
    window_sectors: int = 2
    inner_um: float = 250.0
    outer_um: float = 750.0

    def __post_init__(self) -> None:
        for name in ("site_column", "group_column"):
            if not isinstance(getattr(self, name), str):
                raise ValueError(f"{name} must be a name in quotes, got {getattr(self, name)!r}.")
        require_whole_number(self, "permutations", 0, 1_000_000)
        require_number(self, "smoothing_fwhm_mm", 0, 30)
        require_whole_number(self, "window_sectors", 1, 11)
        require_number(self, "inner_um", 0, 1e5)
        require_number(self, "outer_um", self.inner_um, 1e5)
