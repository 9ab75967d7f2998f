"""The meanings of the columns that the group level adds."""

from collections.abc import Iterable, Mapping
from typing import Any

from bidsapp.dataset.products import column

_MEANINGS = {
    "participant_id": "The participant",
    "source": "The scan, relative to its dataset",
    "status": "done, skipped, failed, outdated, running, or missing if never started",
    "warnings": "The codes of the report's warnings, separated by commas",
    "version": "The last release that had changed this stage's results when they were made",
    "settings": "The parameters that differed from the defaults",
    "outlier": "Whether outlier_reason names any",
    "outlier_reason": "rating, noise, bias, motion, homogeneity or slices, separated by commas",
    "protocol": "The site, scanner, voxel size and kind of image within which scans are compared",
    "least_iqr_rps": "Below this, a scan of this protocol and voxel size is an outlier",
    "homogeneity": "Mean correlation of the normalised grey matter with that of the other scans",
    "hemi": "L or R",
    "family": "The measures that are corrected together",
    "measure": "What was tested",
    "scale": "On which the measure x was tested, and on which the effect is given",
    "people": "The number of people in the test of this measure",
    "lost": "How many scans of each group lack this measure",
    "not_tested_because": "Why there is no p",
    "scans": "The number of their scans that counted",
    "left_out_because": "Why this scan is kept out of comparisons",
    "contrast": "The term that was tested",
    "test": "What was tested, on whom, and which direction is positive",
    "cautions": "What to check before using this result",
    "effect_low": "Lower end of the effect's 95 % confidence interval",
    "effect_high": "Upper end of the effect's 95 % confidence interval",
    "effect_sd_low": "Lower end of the approximate 95 % confidence interval of effect_sd",
    "effect_sd_high": "Upper end of the approximate 95 % confidence interval of effect_sd",
    "f": "The F statistic; for one parameter, the square of t",
    "df_contrast": "The number of parameters that were tested together",
    "df_error": "The degrees of freedom of the error",
    "partial_eta2": "The contrast's share of the variance that the other terms leave",
    "partial_eta2_low": "Lower end of the 95 % confidence interval of partial_eta2",
    "partial_eta2_high": "Upper end of the 95 % confidence interval of partial_eta2",
    "effect": "Change of the measure per unit of the contrast",
    "standard_error": "Of the effect",
    "t": "The effect over its standard error",
    "partial_r": "Partial correlation with the contrast",
    "effect_sd": "The effect in residual standard deviations; Cohen's d for two groups",
    "p": "Two-sided and uncorrected",
    "p_fdr": "Adjusted for the false discovery rate within the family (Benjamini and Hochberg)",
    "p_fwe": "Adjusted for the family-wise error by the smallest p of each permutation",
    "window_degrees": "Where the window begins",
    "against_degrees": "Where the window begins that it is divided by; n/a for the whole annulus",
    "first_mean": "Mean ratio of the first group's animals",
    "second_mean": "Mean ratio of the second group's animals",
    "rank_biserial": "From -1 to 1: how fully the second group lies above the first",
}


def describe(names: Iterable[str], known: Mapping[str, Any]) -> dict[str, Any]:
    """Describe these columns. `known` holds the descriptions that a stage declares."""
    return {
        name: known.get(name) or column(_MEANINGS.get(name, "From another version of Kopfwerk"))
        for name in names
    }
