"""Test one contrast on families of measures, and keep what must be said about each result."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bidsapp import __version__
from bidsapp.dataset.privacy import without_paths
from bidsapp.methods.cohort import wording
from bidsapp.methods.cohort.comparison import Comparison, Visits, compare, within_variables
from bidsapp.methods.cohort.design import Contrast, Design, Variable, build_design, choose_contrast
from bidsapp.methods.cohort.formula import ModelError, normal_name, parse_formula, term_label
from bidsapp.methods.cohort.linear import eta2_interval, fit_contrast
from bidsapp.volume.arrays import Array, Mask
from bidsapp.workflow.group.measures import Family
from bidsapp.workflow.group.settings import Settings
from bidsapp.workflow.group.study import Entry, Study
from bidsapp.workflow.group.tables import Row
from bidsapp.workflow.stages.tissue import GIVEN_MASK

_log = logging.getLogger(__name__)

# A measure that more scans lack is not tested, rather than losing those scans for all measures.
_MOST_MISSING = 0.2
_NAMED = 5
_SITE_NAMES = ("site", "scanner", "centre", "center", "cohort")


@dataclass(eq=False)
class Statistics:
    """`families` summarise each family, `rows` are the table, and `files` the maps by name.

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
class Result:
    """One family's test. `entries` are the scans that counted."""

    columns: dict[str, Array]
    summary: Row
    entries: list[Entry]

    @property
    def about(self) -> dict[str, Any]:
        return {
            "Test": self.summary["test"],
            "Method": self.summary["method"],
            "Cautions": self.summary["cautions"],
            "People": self.summary["people"],
            "DegreesOfFreedom": [float(self.columns[k][0]) for k in ("df_contrast", "df_error")],
            "Scans": [entry.identity["source"] for entry in self.entries],
        }


class Tester:
    """Raises `ModelError` at once if the model cannot be fitted to any kind of scan."""

    def __init__(self, study: Study, model: str, contrast: str | None, settings: Settings) -> None:
        self._study, self._contrast, self._settings = study, contrast, settings
        self._terms = parse_formula(model, study.column_names)
        if not any(map(study.compared, study.stages)):
            raise ModelError("No finished scan is left to compare. Check the exclusions.")
        # Decided once, and also from the scans that failed, so that all families mean the same.
        planned = [entry for entry in study.entries if not entry.left_out]
        self._within: set[str] = set()
        whole = self._design(planned, np.ones(len(planned), bool))
        self._within = within_variables(whole, _visits(planned).of(whole.is_complete))
        self._doubts = self._doubts_of(whole)
        errors = []
        for entries in filter(None, map(study.compared, study.stages)):
            try:
                design, chosen, _ = self._compare(entries, np.ones(len(entries), bool))
            except ModelError as error:
                errors.append(error)
                continue
            self._levels = {one: design.codings[one].levels for one in chosen.term}
            self.categories = [one.name for one, levels in self._levels.items() if levels]
            self.result = Statistics(model, chosen.name, self._about(model, chosen, design))
            if contrast is None:
                higher = [term for term in self._terms if set(chosen.term) < set(term)]
                self.result.untested = list(map(term_label, higher))
            return
        raise errors[0]

    def add_rows(self, families: Iterable[Family]) -> None:
        for family in families:
            if not (result := self.test(family)):
                continue
            columns, summary = result.columns | eta2_interval(result.columns), result.summary
            said = {
                "scans": summary["scans"],
                "model": self.result.model,
                "contrast": summary["contrast"],
                "test": summary["test"],
                "cautions": " ".join(summary["cautions"]) or None,
            }
            self.result.rows += [
                {"family": family.name, "measure": name, "people": summary["people"]}
                | {key: float(column[n]) for key, column in columns.items()}
                | said
                for n, name in enumerate(family.measures)
            ]

    def test(self, family: Family) -> Result | None:
        """Changes the family's values. A scan that lacks any tested measure is left out."""
        _log.info("Testing %s", family.name)
        entries, values = family.entries, family.values
        has_any = np.isfinite(values).any(axis=1)
        if not has_any.any():
            return None
        missing = 1 - np.isfinite(values)[has_any].mean(axis=0)
        values[:, missing > _MOST_MISSING] = 0
        is_known = has_any & np.isfinite(values.sum(axis=1))
        try:
            design, contrast, comparison = self._compare(entries, is_known)
            if family.only not in ("", "within" if comparison.is_within else "between"):
                return None
            columns = fit_contrast(
                comparison, values[design.is_complete], self._settings.permutations
            )
        except ModelError as error:
            self._study.warn(f"There are no statistics for {family.name}. {error}")
            return None

        complete = _chosen(entries, design.is_complete)
        used = _chosen(complete, comparison.is_used)
        visits = _visits(complete)
        cautions = [
            *self._doubts,
            *wording.cautions(design, contrast, comparison, visits, self._study.metric_names),
            *_doubts_of_scans(used, family.stage),
        ]
        if any(design.codings[one].levels != own for one, own in self._levels.items()):
            cautions.append(f"In {family.name}, the contrast has other levels than in the rest.")
        for caution in cautions:
            self._study.warn(caution)
        if rare := _chosen(family.measures, (missing > _MOST_MISSING) & (missing < 1)):
            self._study.warn(f"In {family.name}, too many scans lack {_some(rare)} to test that.")
        if not np.isfinite(columns["p"]).any():
            self._study.warn(f"Nothing in {family.name} varies, so nothing there was tested.")
        left_out = self._left_out(entries, is_known, design.is_complete)
        for reason, names in left_out.items():
            self._study.warn(f"Statistics leave out scans {reason}: {_some(names)}.")
        left_out["without a second session"] = _sources(_chosen(complete, ~comparison.is_used))
        summary = {
            "family": family.name,
            "people": comparison.people,
            "scans": len(used),
            "design": "within people" if comparison.is_within else "between people",
            "tests": int(np.isfinite(columns["p"]).sum()),
            "fdr": int((columns["p_fdr"] < 0.05).sum()),
            "fwe": int((columns["p_fwe"] < 0.05).sum()) if self._settings.permutations else None,
            "contrast": contrast.name,
            "test_kind": "t" if comparison.count == 1 else "F",
            "test": wording.describe_test(design, contrast, comparison, self._within),
            "method": wording.describe_method(comparison, self._settings.permutations),
            "cautions": cautions,
            "left_out": {reason: names for reason, names in left_out.items() if names},
        }
        self.result.families.append(summary)
        return Result(columns, summary, used)

    def _variable(self, name: str, entries: list[Entry]) -> Variable:
        factors = (one for term in self._terms for one in term if name in one.variables)
        is_time = any(factor.name in self._within for factor in factors)
        return self._study.variable(name, entries, is_time=is_time)

    def _design(self, entries: list[Entry], usable: Mask) -> Design:
        return build_design(self._terms, lambda name: self._variable(name, entries), usable)

    def _compare(self, entries: list[Entry], usable: Mask) -> tuple[Design, Contrast, Comparison]:
        design = self._design(entries, usable)
        contrast = choose_contrast(design, self._contrast, self._study.column_names)
        visits = _visits(entries).of(design.is_complete)
        return design, contrast, compare(design, contrast, visits, self._within)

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
        """Numbers that are fitted as a quantity, but look like codes."""
        found = []
        kinds = (*_SITE_NAMES, self._settings.site_column, self._settings.group_column)
        for factor, coding in design.codings.items():
            for name in factor.variables if not coding.levels else ():
                if column := self._study.column(name):
                    found += [without_paths(x, self._study.options.places) for x in column.doubts()]
            is_kind = factor.name in map(normal_name, kinds)
            if is_kind and not coding.levels and len(np.unique(coding.values)) > 2:
                found.append(
                    f"{factor.name} holds numbers, so it is fitted as a slope. If they are codes, "
                    f"write C({factor.name}); to confirm the slope, I({factor.name})."
                )
        return list(dict.fromkeys(found))

    def _left_out(
        self, entries: list[Entry], is_known: Mask, is_complete: Mask
    ) -> dict[str, list[str]]:
        found = {"that lack a measure": _sources(_chosen(entries, ~is_known))}
        incomplete = _chosen(entries, is_known & ~is_complete)
        for name in dict.fromkeys(n for term in self._terms for one in term for n in one.variables):
            is_missing = ~self._variable(name, incomplete).is_given
            found[f"without {name}"] = _sources(_chosen(incomplete, is_missing))
        return {reason: names for reason, names in found.items() if names}


def _doubts_of_scans(entries: list[Entry], stage: str) -> list[str]:
    found = []
    records = [entry.records[stage] for entry in entries]
    if warned := sum(any(one["is_warning"] for one in record.findings) for record in records):
        found.append(
            f"The {stage} stage warned of {warned} of the {len(entries)} scans that were tested. "
            "Look at their reports, and list those that are wrong for --exclude."
        )
    if len(versions := sorted({record.version for record in records})) > 1:
        found.append(
            f"The {stage} results come from the versions {' and '.join(versions)}, whose "
            "differences can pass for an effect. Run the participant level again."
        )
    # A corrected mask makes a scan more like the others, not less.
    images = ([one for one in record.contrasts if one != GIVEN_MASK] for record in records)
    if len(mixes := Counter(map("+".join, images))) > 1:
        counts = ", ".join(f"{count} from {name}" for name, count in sorted(mixes.items()))
        found.append(
            f"The {stage} results rest on different images ({counts}), which can pass for an "
            "effect. Leave out the scans that lack one, or run the participant level with --ignore."
        )
    first = entries[0].settings(stage)
    if differing := sorted(
        {
            key
            for one in entries
            for key, value in one.settings(stage).items()
            if first.get(key, value) != value
        }
    ):
        found.append(
            f"The {stage} results were made with different values of {', '.join(differing)}, "
            "which can pass for an effect. Run the participant level with one config file."
        )
    return found


def _visits(entries: Sequence[Entry]) -> Visits:
    people = np.array([entry.scan.participant for entry in entries])
    return Visits(people, np.array([entry.session or "" for entry in entries]))


def _chosen(items: Iterable[Any], is_chosen: Iterable[Any]) -> list[Any]:
    return [item for item, chosen in zip(items, is_chosen, strict=False) if chosen]


def _sources(entries: Iterable[Entry]) -> list[str]:
    return [entry.identity["source"] for entry in entries]


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
