"""Test one contrast on families of measures, and keep what must be said about each result."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bidsapp import __version__
from bidsapp.compute.arrays import Array, Mask
from bidsapp.dataset.privacy import without_paths
from bidsapp.group.measures import Family
from bidsapp.group.protocol import whole_protocol
from bidsapp.group.relatives import FAMILY_COLUMN, family_labels
from bidsapp.group.settings import Settings
from bidsapp.group.study import Entry, Study
from bidsapp.group.tables import Row
from bidsapp.methods.cohort import wording
from bidsapp.methods.cohort.comparison import Visits, require_distinct_terms, within_variables
from bidsapp.methods.cohort.design import Contrast, Design, Variable, build_design, choose_contrast
from bidsapp.methods.cohort.formula import ModelError, normal_name, parse_formula, term_label
from bidsapp.methods.cohort.linear import (
    ConfoundedError,
    Fit,
    Hypothesis,
    blocks,
    eta2_interval,
    fit_contrast,
)
from bidsapp.methods.cohort.scales import LINEAR

_log = logging.getLogger(__name__)

_NAMED = 5
_SITE_NAMES = ("site", "scanner", "centre", "center", "protocol")


@dataclass(eq=False)
class Statistics:
    """The results of one model.

    `families` summarise each family, `rows` are the table, and `files` the maps by name.

    `about` describes the model for sidecars. `untested` are its interactions that were not asked.
    """

    model: str
    contrast: str = ""
    about: dict[str, Any] = field(default_factory=dict)
    untested: list[str] = field(default_factory=list)
    families: list[Row] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    files: dict[str, bytes | str] = field(default_factory=dict)
    figures: dict[str, bytes] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Losses:
    """The scans that each group has lost.

    The `groups` have `sizes` scans, of which `counts` (groups, measures) lack each measure.
    """

    groups: list[str]
    sizes: Array
    counts: Array

    def of(self, measures: Sequence[int] | Array) -> str | None:
        """Say in words what is lost, summed over these measures. None if nothing is."""
        counts = self.counts[:, measures].sum(axis=1)
        parts = zip(self.groups, counts, self.sizes * len(measures), strict=True)
        text = ", ".join(f"{count} of {size} in {group}" for group, count, size in parts)
        return text if counts.any() else None


@dataclass(frozen=True, eq=False)
class Result:
    """One family's test. `entries` are the scans that counted for any measure."""

    fit: Fit
    summary: Row
    entries: list[Entry]
    lost: Losses

    @property
    def about(self) -> dict[str, Any]:
        return {
            "Test": self.summary["test"],
            "Method": self.summary["method"],
            "Cautions": self.summary["cautions"],
            "People": self.summary["people"],
            "DegreesOfFreedom": [
                float(np.nanmedian(self.fit.columns[key])) for key in ("df_contrast", "df_error")
            ],
            "ValuesLost": self.summary["lost"],
            "Scans": [entry.identity["source"] for entry in self.entries],
        }


class Tester:
    """Tests families of measures under one model.

    Raises `ModelError` at once if the model cannot be fitted to any kind of scan.
    """

    def __init__(self, study: Study, model: str, contrast: str | None, settings: Settings) -> None:
        self._study, self._contrast, self._settings = study, contrast, settings
        self._terms = parse_formula(model, study.column_names)
        if not any(map(study.compared, study.stages)):
            raise ModelError("No finished scan is left to compare. Check the exclusions.")
        self._site_names = {*_SITE_NAMES, normal_name(settings.site_column)}
        self._coded = {"group", "cohort", FAMILY_COLUMN, normal_name(settings.group_column)}
        self._protocols: dict[tuple[str, bool], dict[str, Array]] = {}
        # Decided once, and also from the scans that failed, so that all families mean the same.
        planned = [entry for entry in study.entries if not entry.left_out]
        self._within: set[str] = set()
        whole = self._design(planned, np.ones(len(planned), bool))
        self._within = within_variables(whole, self._visits(planned).of(whole.is_complete))
        self._doubts = self._doubts_of(whole)
        errors = []
        for entries in filter(None, map(study.compared, study.stages)):
            try:
                hypothesis = self._hypothesis(entries, np.ones(len(entries), bool))
            except ModelError as error:
                errors.append(error)
                continue
            design, chosen = hypothesis.design, hypothesis.contrast
            self._levels = {factor: design.codings[factor].levels for factor in chosen.term}
            self.categories = [factor.name for factor, levels in self._levels.items() if levels]
            self.result = Statistics(model, chosen.name, self._about(model, chosen, design))
            if contrast is None:
                higher = [term for term in self._terms if set(chosen.term) < set(term)]
                self.result.untested = list(map(term_label, higher))
            return
        raise errors[0]

    def add_rows(self, families: Iterable[Family]) -> None:
        for family in families:
            if not (result := self.test(self._without_own_variables(family))):
                continue
            fit, summary = result.fit, result.summary
            columns = fit.columns | eta2_interval(fit)
            said = {
                "model": self.result.model,
                "contrast": summary["contrast"],
                "test": summary["test"],
                "cautions": " ".join(summary["cautions"]) or None,
            }
            self.result.rows += [
                {"family": family.name, "measure": name, "scale": family.scales[n]}
                | {"people": int(fit.people[n])}
                | {key: float(column[n]) for key, column in columns.items()}
                | {"scans": int(fit.scans[n]), "lost": result.lost.of([n])}
                | {"not_tested_because": fit.reasons[n] or None}
                | said
                for n, name in enumerate(family.measures)
            ]

    def test(self, family: Family) -> Result | None:
        """Test each measure on the scans that have it."""
        _log.info("Testing %s", family.name)
        entries, permutations = family.entries, self._settings.permutations
        has_any = np.zeros(len(entries), bool)
        for _, block in blocks(family.values):
            has_any |= np.isfinite(block).any(axis=1)
        if not has_any.any():
            return None
        try:
            hypothesis = self._hypothesis(entries, has_any, family.sizes)
            kind = "within" if hypothesis.unadjusted.is_within else "between"
            if family.only not in ("", kind):
                return None
            hypothesis = self._with_protocol(hypothesis, family)
            comparison, refusal = hypothesis.sandwich.comparison, ""
        except ConfoundedError as error:
            comparison, refusal = hypothesis.unadjusted, str(error)
        except ModelError as error:
            self._study.warn(f"There are no statistics for {family.name}. {error}")
            return None
        fit = fit_contrast(hypothesis, family.values, permutations)

        design, contrast, columns = hypothesis.design, hypothesis.contrast, fit.columns
        complete = _chosen(entries, design.is_complete)
        used = _chosen(complete, comparison.is_used)
        cautions = [
            *filter(None, [refusal]),
            *self._doubts,
            *wording.cautions(
                design, contrast, comparison, hypothesis.visits, self._study.metric_names
            ),
        ]
        if any(design.codings[factor].levels != levels for factor, levels in self._levels.items()):
            cautions.append(f"In {family.name}, the contrast has other levels than in the rest.")
        for caution in cautions:
            self._study.warn(caution)
        if not refusal and not np.isfinite(columns["p"]).any():
            reason = fit.reasons[fit.scans.argmax()]
            self._study.warn(f"No measure of {family.name} was tested. {reason}")
        left_out = self._left_out(entries, has_any, design.is_complete)
        for reason, names in left_out.items():
            self._study.warn(f"Statistics leave out scans {reason}: {_some(names)}.")
        left_out["without a second session"] = _sources(_chosen(complete, ~comparison.is_used))
        lost = self._losses(family)
        summary = {
            "family": family.name,
            "people": comparison.people,
            "scans": len(used),
            "design": f"{kind} people",
            "tests": int(np.isfinite(columns["p"]).sum()),
            "fdr": int((columns["p_fdr"] < 0.05).sum()),
            "fwe": int((columns["p_fwe"] < 0.05).sum()) if permutations else None,
            "lost": lost.of(np.flatnonzero(fit.scans)),
            "contrast": contrast.name,
            "test_kind": "t" if comparison.count == 1 else "F",
            "test": wording.describe_test(design, contrast, comparison, self._within),
            "method": wording.describe_method(design, comparison, permutations),
            "cautions": cautions,
            "left_out": {reason: names for reason, names in left_out.items() if names},
        }
        self.result.families.append(summary)
        return Result(fit, summary, used, lost)

    def _without_own_variables(self, family: Family) -> Family:
        """Drop the model's own variables, which on another scale seem to depend on themselves."""
        factors = (factor for term in self._terms for factor in term if len(factor.variables) == 1)
        names = {factor.variables[0] for factor in factors} & self._study.metric_names
        is_own = np.isin(family.measures, list(names)) & (np.array(family.scales) != LINEAR.name)
        values = family.values[:, :]
        return family._replace(values=np.where(is_own & np.isfinite(values), 0, values))

    def _variable(self, name: str, entries: list[Entry]) -> Variable:
        factors = (factor for term in self._terms for factor in term if name in factor.variables)
        is_time = any(factor.name in self._within for factor in factors)
        variable = self._study.variable(name, entries, is_time=is_time)
        is_code = name in self._coded or name in self._site_names
        return replace(variable, is_category=True) if is_code else variable

    def _design(self, entries: list[Entry], usable: Mask) -> Design:
        return build_design(self._terms, lambda name: self._variable(name, entries), usable)

    def _visits(self, entries: Sequence[Entry], sizes: Array | None = None) -> Visits:
        people = np.array([entry.scan.participant for entry in entries])
        sessions = np.array([entry.session or "" for entry in entries])
        return Visits(people, sessions, np.array(family_labels(self._study, entries)), sizes)

    def _hypothesis(
        self, entries: list[Entry], usable: Mask, sizes: Array | None = None
    ) -> Hypothesis:
        """Set up the model as it was typed. Raise `ModelError` if that cannot be fitted."""
        design = self._design(entries, usable)
        contrast = choose_contrast(design, self._contrast, self._study.column_names)
        visits = self._visits(entries, sizes).of(design.is_complete)
        require_distinct_terms(design, contrast, visits, self._within)
        hypothesis = Hypothesis(design, contrast, visits, self._within)
        _ = hypothesis.unadjusted  # Raises if too few people are left.
        return hypothesis

    def _with_protocol(self, hypothesis: Hypothesis, family: Family) -> Hypothesis:
        key = family.stage, family.only == "between"
        if key not in self._protocols:
            parts = whole_protocol(
                self._study, family.stage, family.entries, self._settings, of_rates=key[1]
            )
            self._protocols[key] = {name: np.array(levels) for name, levels in parts.items()}
        whole = replace(hypothesis, design=hypothesis.design.with_protocol(self._protocols[key]))
        if not all(factor.name in self._site_names for factor in hypothesis.contrast.term):
            return whole
        # Whoever compares sites asks about their scanners and voxels too.
        kept: list[str] = []
        for part in whole.design.protocol:
            if whole.adjusted_for([*kept, part]).is_testable():
                kept.append(part)
        return whole.adjusted_for(kept)

    def _losses(self, family: Family) -> Losses:
        """Count the lost scans by the contrast's levels, or else by the study's groups."""
        entries = family.entries
        design = self._design(entries, np.ones(len(entries), bool))
        levels = [
            design.codings[factor].values
            for factor, categories in self._levels.items()
            if categories
        ]
        names = self._study.texts(normal_name(self._settings.group_column), entries)
        cells = (
            map("/".join, zip(*levels, strict=True))
            if levels
            else _chosen(names, design.is_complete)
        )
        groups, group = np.unique([cell or "all" for cell in cells], return_inverse=True)
        members = np.asarray(group == np.arange(len(groups))[:, None], np.float32)
        counts = [members @ ~np.isfinite(x[design.is_complete]) for _, x in blocks(family.values)]
        return Losses(groups.tolist(), np.bincount(group), np.hstack(counts).astype(np.int32))

    def _about(self, model: str, contrast: Contrast, design: Design) -> dict[str, Any]:
        names = (name for factor in design.codings for name in factor.variables)
        columns = filter(None, map(self._study.column, dict.fromkeys(names)))
        return {
            "Model": model,
            "Contrast": contrast.name,
            "Permutations": self._settings.permutations,
            "Notes": [note for column in columns for note in column.notes],
            "KopfwerkVersion": __version__,
        }

    def _doubts_of(self, design: Design) -> list[str]:
        """Warn of numbers that are fitted as a quantity, but look like codes."""
        cautions = []
        for factor, coding in design.codings.items():
            for name in factor.variables if not coding.levels else ():
                if column := self._study.column(name):
                    cautions += [
                        without_paths(x, self._study.options.places) for x in column.doubts()
                    ]
        return list(dict.fromkeys(cautions))

    def _left_out(
        self, entries: list[Entry], is_known: Mask, is_complete: Mask
    ) -> dict[str, list[str]]:
        by_cause = {"that lack all measures of a family": _sources(_chosen(entries, ~is_known))}
        incomplete = _chosen(entries, is_known & ~is_complete)
        for name in dict.fromkeys(
            n for term in self._terms for factor in term for n in factor.variables
        ):
            is_missing = ~self._variable(name, incomplete).is_given
            by_cause[f"without {name}"] = _sources(_chosen(incomplete, is_missing))
        return {reason: names for reason, names in by_cause.items() if names}


def _chosen(items: Iterable[Any], is_chosen: Iterable[Any]) -> list[Any]:
    return [item for item, chosen in zip(items, is_chosen, strict=False) if chosen]


def _sources(entries: Iterable[Entry]) -> list[str]:
    return [entry.identity["source"] for entry in entries]


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
