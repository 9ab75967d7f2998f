"""Reduce the scans to what a contrast compares: people with each other, or each with themselves."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial, prod

import numpy as np
from scipy import linalg, sparse

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.cohort.design import ALIASED, Coding, Contrast, Design, require_full_rank
from bidsapp.methods.cohort.formula import ModelError

# A variable lies within people if its variance there is this share of that over all visits. Time
# since the first visit has about 1 or more, and age in a study of adults about 0.01.
_WITHIN_SHARE = 0.5
_FEWEST_PAIRS = 4


@dataclass(frozen=True, eq=False)
class Visits:
    """The `people` and `sessions` of the scans. A person's scans of one session are one visit.

    Relatives have the same label in `families`, and everyone else has a label of their own.
    `sizes` weigh the scans of one visit, as the areas of an animal's sections do.
    """

    people: Array
    sessions: Array
    families: Array
    sizes: Array | None = None

    def of(self, chosen: Mask) -> "Visits":
        sizes = None if self.sizes is None else self.sizes[chosen]
        return Visits(self.people[chosen], self.sessions[chosen], self.families[chosen], sizes)

    @cached_property
    def _numbered(self) -> tuple[Array, Array]:
        codes = [
            np.unique(labels, return_inverse=True)[1] for labels in (self.people, self.sessions)
        ]
        count = codes[1].max() + 1
        pairs, visit = np.unique(codes[0] * count + codes[1], return_inverse=True)
        return np.column_stack(np.divmod(pairs, count)), visit

    @property
    def person(self) -> Array:
        """The person of each visit, counted from 0 and ascending."""
        return self._numbered[0][:, 0]

    @property
    def session(self) -> Array:
        return self._numbered[0][:, 1]

    @property
    def family(self) -> Array:
        """The label of each person's family."""
        return np.asarray(self.families[np.unique(self.people, return_index=True)[1]])

    @cached_property
    def from_scans(self) -> sparse.csr_array:
        return _means(self._numbered[1], self.sizes)

    @cached_property
    def to_people(self) -> sparse.csr_array:
        return _means(self.person)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The rows that a contrast compares.

    `weights` (rows, scans) make the rows that are regressed, and `person` owns each row.

    Each row's `cluster` is an index into `clusters`, the labels of the families. These are the
    independent units, and each belongs to a `group` of those that the contrast compares.

    `basis` is orthonormal. Its first columns span the nuisance, and its last `count` what the
    tested columns add: for one column, `size` times the last. `inflation` is the factor by which
    the nuisance raises the variance.
    """

    weights: sparse.csr_array
    person: Array
    cluster: Array
    clusters: Array
    group: Array
    basis: Array
    count: int
    size: float
    is_within: bool
    least_p: float
    inflation: float

    @property
    def people(self) -> int:
        return int(self.person[-1]) + 1

    @property
    def unit(self) -> str:
        return "families" if len(self.clusters) < self.people else "people"

    @property
    def residual_dof(self) -> int:
        return int(self.basis.shape[0] - self.basis.shape[1])

    @property
    def is_used(self) -> Mask:
        """Whether each scan counts. One visit says nothing about change."""
        return np.asarray(abs(self.weights).sum(axis=0) > 0)


def within_variables(design: Design, visits: Visits) -> set[str]:
    """Name the variables that stand for time, or for what happens to a person, but no measure."""
    person, varying = visits.person, set()
    has_several = np.bincount(person) > 1
    for factor, coding in design.codings.items():
        values = visits.from_scans @ _as_numbers(coding)
        within, total = _variance_within(values, person), values.var(axis=0).sum()
        is_changing = has_several.any() and within > 1e-12 * total
        # Such as months since the start. Labels that are dates would say this of any variable.
        is_by_session = (
            np.bincount(visits.session).mean() >= 2
            and _variance_within(values, visits.session) <= 1e-12 * total
        )
        # A few rescans in a study of single visits do not make its variables time.
        is_followed = has_several.mean() >= 0.5 or _starts_alike(values, person)
        is_within = is_changing and (
            is_by_session or (is_followed and within >= _WITHIN_SHARE * total)
        )
        if is_within if factor.is_within is None else factor.is_within:
            varying.add(factor.name)
    return varying


def _starts_alike(values: Array, person: Array) -> bool:
    """Whether most people have the lowest value, as with the time since their first visit."""
    is_lowest = values[:, 0] <= values[:, 0].min() + 1e-9
    return values.shape[1] == 1 and bool((np.bincount(person, is_lowest) > 0).mean() >= 0.5)


def changing_people(coding: Coding, visits: Visits) -> int:
    values = visits.from_scans @ _as_numbers(coding)
    moved = np.square(values - (visits.to_people @ values)[visits.person]).sum(axis=1)
    return len(np.unique(visits.person[moved > 1e-12 * values.var(axis=0).sum()]))


def require_distinct_terms(
    design: Design, contrast: Contrast, visits: Visits, within: Collection[str]
) -> None:
    """Raise `ModelError` if a term of the model as it was typed follows from the others."""
    _require_visits(design, visits)
    columns = set(range(len(design.columns)))
    if any(factor.name in within for factor in contrast.term):
        # What stays the same in a person cancels, so those terms may follow from each other.
        by_visit = visits.from_scans @ design.matrix
        moved = np.abs(by_visit - (visits.to_people @ by_visit)[visits.person]).max(axis=0)
        is_moving = moved > 1e-9 * np.abs(by_visit).max(axis=0)
        columns = {*np.flatnonzero(is_moving).tolist(), *contrast.columns}
    require_full_rank(design, columns)


def compare(
    design: Design, contrast: Contrast, visits: Visits, within: Collection[str]
) -> Comparison:
    """Reduce the scans to the rows that the contrast compares.

    `visits` go with the design's rows, and `within` are the names of `within_variables`.
    """
    _require_visits(design, visits)
    if any(factor.name in within for factor in contrast.term):
        return _regression(design, contrast, visits, within, *_changes(contrast, visits))
    # With time in an interaction, the contrast holds at one time, which a mean over visits lacks.
    crossed = (factor for term in design.terms if set(contrast.term) < set(term) for factor in term)
    if not any(factor.name in within for factor in crossed):
        try:
            people = np.arange(visits.person[-1] + 1)
            return _regression(design, contrast, visits, within, visits.to_people, people)
        except _AliasedError:
            pass  # As when a whole group missed a session.
    every_visit = sparse.eye_array(len(visits.person), format="csr")
    return _regression(design, contrast, visits, within, every_visit, visits.person)


class _AliasedError(ModelError):
    pass


def _require_visits(design: Design, visits: Visits) -> None:
    if not len(visits.people) or len(visits.person) < len(design.columns) + 3:
        raise _too_few(len(design.columns) + 1, len(np.unique(visits.people)))


def _changes(contrast: Contrast, visits: Visits) -> tuple[sparse.csr_array, Array]:
    """Form the rows whose regression equals one with an intercept for each person."""
    counts = np.bincount(visits.person)
    if (paired := int((counts > 1).sum())) < _FEWEST_PAIRS:
        raise ModelError(
            f"{contrast.name} is tested within people, but only {paired} have two sessions with "
            "all the model's values. To compare different people, put between() around its "
            "variables in the model."
        )
    # Scaled so that a pair's row is its second visit minus its first.
    blocks = {count: -np.sqrt(2) * linalg.helmert(count).ravel() for count in set(counts.tolist())}
    owner = np.repeat(np.arange(len(counts)), counts - 1)
    lengths, first_visit = counts[owner], (np.cumsum(counts) - counts)[owner]
    ends = np.cumsum(lengths)
    visit = np.arange(ends[-1]) + np.repeat(first_visit - (ends - lengths), lengths)
    entries = np.concatenate([blocks[count] for count in counts.tolist()])
    rows = sparse.csr_array((entries, visit, np.r_[0, ends]), (len(owner), len(visits.person)))
    rows.eliminate_zeros()
    return rows, np.repeat(np.arange(paired), counts[counts > 1] - 1)


def _regression(
    design: Design,
    contrast: Contrast,
    visits: Visits,
    within: Collection[str],
    from_visits: sparse.csr_array,
    person: Array,
) -> Comparison:
    weights = from_visits @ visits.from_scans
    whole = np.column_stack([design.matrix, *design.protocol_columns, np.ones(len(design.matrix))])
    # In units of each column's own size, so that what cancels is told from what is small.
    sizes = np.sqrt(np.square(whole).mean(axis=0))
    sizes[sizes == 0] = 1
    matrix, tested = weights @ (whole / sizes), list(contrast.columns)
    is_within = any(factor.name in within for factor in contrast.term)
    others = _span(np.delete(matrix, tested, axis=1))
    added = matrix[:, tested] - others @ (others.T @ matrix[:, tested])
    orthonormal, triangle = np.linalg.qr(added)
    people, parameters = int(person[-1]) + 1, others.shape[1] + len(tested)
    if len(person) < parameters + 2:
        raise _too_few(parameters, people)
    used = np.unique(visits.person[np.asarray(abs(from_visits).sum(axis=0)) > 0])
    clusters, family = np.unique(visits.family[used], return_inverse=True)
    if len(clusters) < len(tested) + 3:
        unit = "families" if len(clusters) < people else "people"
        raise ModelError(
            f"{contrast.name} needs {len(tested) + 3} {unit}, but there are {len(clusters)}."
            + (" Name one level in --contrast." if len(tested) > 1 else "")
        )
    if np.linalg.svd(triangle, compute_uv=False).min() < ALIASED * np.sqrt(len(person)):
        where = "Within people" if is_within else "Between people"
        raise _AliasedError(
            f"{where}, {contrast.name} is constant or follows from the model's other terms, so "
            "it cannot be tested. Remove terms that change in step with it, or check that every "
            "group has every session. For a crossover, write treatment + session."
        )
    alone = matrix[:, tested] - _spans_constant(others) * matrix[:, tested].mean(axis=0)
    between = [design.codings[factor] for factor in contrast.term if factor.name not in within]
    categories = [coding for coding in between if coding.levels]
    # A family with members in several groups is a group of its own kind.
    group = _labels(_means(family) @ _by_person(categories, visits)[used] > 0)
    return Comparison(
        weights=weights,
        person=person,
        cluster=family[person],
        clusters=clusters,
        group=group,
        basis=np.column_stack([others, orthonormal]),
        count=len(tested),
        size=float(triangle[0, 0] * sizes[tested[0]]),
        is_within=is_within,
        least_p=_least_p(between, _by_person(between, visits)[used], family),
        inflation=float(np.square(alone).sum() / np.square(added).sum()),
    )


def _by_person(codings: Sequence[Coding], visits: Visits) -> Array:
    values = np.column_stack([np.ones(len(visits.people)), *map(_as_numbers, codings)])
    return np.asarray(visits.to_people @ (visits.from_scans @ values))


def _least_p(between: Sequence[Coding], values: Array, family: Array) -> float:
    """Find the least p: the larger share of all signs, or relabellings, that equal the true one.

    `values` are the people's. Relatives who agree in them can only be relabelled together.
    """
    of_signs = float(0.5 ** int(family.max()))
    if not between:
        return of_signs
    labels = _labels(values)
    of_families = labels[np.unique(family, return_index=True)[1]]
    if (of_families[family] == labels).all():
        labels = of_families
    sizes = np.bincount(labels).tolist()
    # Groups of one size can swap their names without changing the test.
    are_groups = len(sizes) == 2 or len(sizes) == prod(len(coding.levels) for coding in between)
    swaps = prod(map(factorial, Counter(sizes).values())) if are_groups else 1
    return max(of_signs, swaps * prod(map(factorial, sizes)) / factorial(len(labels)))


def _labels(matrix: Array) -> Array:
    """Number the distinct rows from 0."""
    labels = np.zeros(len(matrix), int)
    for column in matrix.astype(float).round(9).T:
        codes = np.unique(column, return_inverse=True)[1]
        labels = np.unique(labels * len(matrix) + codes, return_inverse=True)[1]
    return labels


def _span(matrix: Array) -> Array:
    vectors, strengths, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(vectors[:, strengths > 1e-8 * np.sqrt(len(matrix))])


def _spans_constant(basis: Array) -> bool:
    return bool(np.square(basis.sum(axis=0)).sum() > (1 - 1e-9) * len(basis))


def _as_numbers(coding: Coding) -> Array:
    if coding.levels:
        return np.asarray(coding.values[:, None] == np.array(coding.levels), float)
    return np.asarray((coding.values - coding.values.mean())[:, None] / coding.values.std())


def _variance_within(values: Array, group: Array) -> float:
    dof = len(group) - len(np.unique(group))
    return float(np.square(values - (_means(group) @ values)[group]).sum() / max(dof, 1))


def _means(group: Array, weights: Array | None = None) -> sparse.csr_array:
    shares = (1 if weights is None else weights) / np.bincount(group, weights)[group]
    return sparse.csr_array((shares, (group, np.arange(len(group)))))


def _too_few(parameters: int, people: int) -> ModelError:
    return ModelError(
        f"The model has {parameters} parameters, but only {people} people have all its values. "
        "It needs two more people than parameters."
    )
