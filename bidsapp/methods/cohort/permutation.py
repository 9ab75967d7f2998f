"""The family-wise error, from the smallest p of each permutation (Westfall and Young 1993).

The residuals of the model without the contrast flip their sign, all of a cluster together. This
is the wild cluster bootstrap. Unlike a permutation of people, it leaves everyone their variance.
"""

from functools import partial

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import parallel_map
from bidsapp.methods.cohort.sandwich import Sandwich

# Blocks of this size stay near the processor's cache, and are the same at any thread count.
_DRAWS_AT_ONCE, _VALUES_AT_ONCE = 128, 2**18
# Rearrangements that equal the true one differ from it only by rounding.
_TIE = 1e-9


class SignFlips:
    """The same signs for all measures of a family, whichever of the `clusters` have each one.

    The true signs come first. A small study has all signs tried.
    """

    def __init__(self, clusters: Array, permutations: int) -> None:
        self._clusters, size = clusters, -(-len(clusters) // 8)
        # Flipping all changes no test, so the last cluster's sign may stay.
        if 2 ** (len(clusters) - 1) <= permutations + 1:
            numbers = np.arange(2 ** (len(clusters) - 1), dtype="<u8")
            self._bits = numbers.view(np.uint8).reshape(-1, 8)
        else:
            self._bits = np.random.default_rng(0).integers(
                256, size=(permutations + 1, size), dtype=np.uint8
            )
            self._bits[0] = 0
        self._smallest_p = np.ones(len(self._bits))

    def add(self, sandwich: Sandwich, residuals: Array, is_floored: Mask) -> Array:
        """Take in more measures, and return each one's p as `corrected` needs it.

        `residuals` are (rows, measures). Measures that different scans lack differ in their
        degrees of freedom, so that only their p can be compared.
        """
        size = max(len(residuals), _DRAWS_AT_ONCE) * sandwich.comparison.basis.shape[1]
        step = max(1, _VALUES_AT_ONCE // size)
        parts = [slice(start, start + step) for start in range(0, residuals.shape[1], step)]
        task = partial(self._true_and_largest, sandwich, residuals, is_floored)
        true, largest = zip(*parallel_map(task, parts), strict=True)
        np.minimum(self._smallest_p, sandwich.p(np.max(largest, axis=0)), out=self._smallest_p)
        return sandwich.p(np.concatenate(true) * (1 - _TIE))

    def corrected(self, p: Array) -> Array:
        """The share of the draws in which any measure so far had a p as small."""
        ranked = np.sort(self._smallest_p)
        return np.asarray(np.maximum(np.searchsorted(ranked, p, "right"), 1) / len(ranked))

    def _true_and_largest(
        self, sandwich: Sandwich, residuals: Array, is_floored: Mask, part: slice
    ) -> tuple[Array, Array]:
        rows = residuals[:, part] / np.linalg.norm(residuals[:, part], axis=0)
        statistics = sandwich.flipper(rows, is_floored[part])
        positions = np.searchsorted(self._clusters, sandwich.comparison.clusters)
        largest = np.empty(len(self._bits))
        for start in range(0, len(largest), _DRAWS_AT_ONCE):
            draws = slice(start, start + _DRAWS_AT_ONCE)
            is_flipped = np.unpackbits(self._bits[draws], axis=1, bitorder="little").take(
                positions, 1
            )
            permuted = statistics((1 - 2 * is_flipped.view(np.int8)).astype(float))
            largest[draws] = permuted.max(axis=1)
            if not start:
                true = permuted[0].copy()
        return true, largest
