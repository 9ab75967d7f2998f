"""One contrast of a linear model over many measures, with the person as the unit."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from bidsapp.methods.cohort.design import Design, ModelError, require_full_rank
from bidsapp.volume.arrays import Array

# A contrast that varies more within people than this share is tested within them.
_WITHIN_SHARE = 0.5
_FEWEST_PAIRS = 4


@dataclass(frozen=True, eq=False)
class Test:
    """`columns` hold a value for each measure, NaN where it does not vary."""

    people: int
    is_within: bool
    columns: dict[str, Array]


def fit_contrast(
    design: Design, contrast: int, people: Array, values: Array, permutations: int
) -> Test:
    """`people` and `values` (scans, measures) go with the design's rows.

    A person's scans are averaged, or if the contrast lies within people, reduced to their slope.
    """
    weights, matrix, is_within = one_row_each(design, contrast, people)
    values = weights.astype(values.dtype) @ values
    tested = matrix[:, 0 if is_within else contrast + 1]
    others = None if is_within else np.delete(matrix[:, 1:], contrast, axis=1)
    inverse, freedom = np.linalg.pinv(matrix), len(matrix) - matrix.shape[1]
    slopes = inverse @ values
    residual = np.sqrt(np.square(values - matrix @ slopes).sum(axis=0) / freedom)
    varies = residual > 1e-6 * np.abs(values).max(axis=0)
    row = 0 if is_within else contrast + 1
    error = np.where(varies, residual * np.linalg.norm(inverse[row]), np.nan)
    t = slopes[row] / error
    p = 2 * stats.t.sf(np.abs(t), freedom)
    p_fdr, p_fwe = np.full((2, len(p)), np.nan)
    if varies.any():
        p_fdr[varies] = stats.false_discovery_control(p[varies])
        if permutations:
            p_fwe[varies] = _family_wise(tested, others, values[:, varies], permutations)
    columns = {
        "effect": np.where(varies, slopes[row], np.nan),
        "standard_error": error,
        "t": t,
        "partial_r": t / np.sqrt(t**2 + freedom),
        "effect_sd": slopes[row] / np.where(varies, residual, np.nan),
        "p": p,
        "p_fdr": p_fdr,
        "p_fwe": p_fwe,
    }
    return Test(len(matrix), is_within, columns)


def one_row_each(
    design: Design, contrast: int, people: Array
) -> tuple[sparse.csr_array, Array, bool]:
    """The weights (people, scans) that reduce the scans, and the people's matrix with intercept."""
    person, counts = np.unique(people, return_inverse=True, return_counts=True)[1:]
    scans = np.arange(len(person))
    means = sparse.csr_array((1 / counts[person], (person, scans)))
    own = design.matrix - (means @ design.matrix)[person]
    total = np.square(design.matrix - design.matrix.mean(axis=0)).sum(axis=0)
    shares = np.square(own).sum(axis=0) / np.maximum(total, 1e-300)
    if shares[contrast] <= _WITHIN_SHARE:
        matrix = means @ design.matrix
        require_full_rank(matrix, design.names)
        return means, np.column_stack([np.ones(len(matrix)), matrix]), False
    name = design.names[contrast]
    if changing := [
        one for n, one in enumerate(design.names) if n != contrast and shares[n] > 1e-12
    ]:
        raise ModelError(
            f"{name} is tested within people, where {changing[0]} changes too. Remove that from "
            "the model, or fit a mixed model to the group tables."
        )
    spread = np.bincount(person, own[:, contrast] ** 2)
    is_paired = spread > 1e-12 * spread.max()
    if is_paired.sum() < _FEWEST_PAIRS:
        raise ModelError(f"{name} changes within only {is_paired.sum()} people, too few to test.")
    slopes = sparse.csr_array(
        (own[:, contrast] / np.where(is_paired, spread, 1)[person], (person, scans))
    )
    return slopes[np.flatnonzero(is_paired)], np.ones((is_paired.sum(), 1)), True


def _family_wise(tested: Array, others: Array | None, values: Array, permutations: int) -> Array:
    # Only statistics need nilearn's code, which is slow to load.
    from nilearn.mass_univariate import permuted_ols

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = permuted_ols(
            tested[:, None],
            values,
            others if others is not None and others.size else None,
            model_intercept=others is not None,
            n_perm=permutations,
            random_state=0,
        )
    return np.asarray(10 ** -found["logp_max_t"][0])
