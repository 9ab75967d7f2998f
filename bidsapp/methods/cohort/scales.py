"""The scales on which measures are tested."""

from typing import NamedTuple

import numpy as np

from bidsapp.compute.arrays import Array


class Scale(NamedTuple):
    """A linear scale without an `offset`, and else the logarithm of the measure plus that."""

    offset: float | None = None

    @property
    def name(self) -> str:
        if self.offset is None:
            return "linear"
        return f"log10(x + {self.offset:g})" if self.offset else "log10"

    def apply(self, values: Array) -> Array:
        """Transform the values. What has no logarithm is not finite afterwards."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return values if self.offset is None else np.log10(values + self.offset)


LINEAR, LOG = Scale(), Scale(0)
# Each offset is about the least that can be told from none. It is fixed, so that effects can be
# compared between studies.
LOG_ML, LOG_COUNT = Scale(0.1), Scale(1)
