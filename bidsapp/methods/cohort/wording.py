"""Say in words what a contrast tests, and which direction is positive."""

from collections.abc import Collection, Iterable

from bidsapp.methods.cohort.comparison import Comparison, Visits, changing_people
from bidsapp.methods.cohort.design import Contrast, Design
from bidsapp.methods.cohort.formula import Factor, term_label

# Beyond this, the other terms explain nine tenths of the contrast.
_MOST_INFLATION = 10
_MOST_CELLS = 6


def describe_test(
    design: Design, contrast: Contrast, comparison: Comparison, within: Collection[str]
) -> str:
    kind = "t test" if comparison.count == 1 else "F test"
    unit = "within" if comparison.is_within else "between"
    others = [term_label(term) for term in design.terms if not set(term) <= set(contrast.term)]
    if design.protocol:
        others.append(f"the protocol ({listed(design.protocol)})")
    families = ""
    if comparison.unit == "families":
        families = f" in {len(comparison.clusters)} families, with the family as the unit"
    return (
        f"{kind} of {contrast.name} {unit} {comparison.people} people "
        f"({comparison.is_used.sum()} scans){families}{_held_at(design, contrast)}"
        + (f", in a model that also has {listed(others)}" if others else "")
        + f". {describe_direction(design, contrast, within)}"
        + _cell_sizes(design, contrast, comparison)
    )


def describe_direction(design: Design, contrast: Contrast, within: Collection[str]) -> str:
    levels = {
        factor: list(dict.fromkeys(design.columns[n].levels[place] for n in contrast.columns))
        for place, factor in enumerate(contrast.term)
    }
    # People think of a change over time as differing between groups, and not the other way round.
    *inner, outer = sorted(
        contrast.term,
        key=lambda factor: (factor.name not in within, bool(design.codings[factor].levels)),
    )
    quantity = "the measure"
    for factor in inner:
        categories = design.codings[factor].levels
        if not categories:
            quantity = f"the {_shape(factor)} of {quantity} over {factor.name}"
        elif len(levels[factor]) == 1:
            quantity = f"the difference in {quantity} ({factor.name} {levels[factor][0]} minus "
            quantity += f"{categories[0]})"
        else:
            quantity = f"the pattern of {quantity} over {factor.name} ({', '.join(categories)})"
    categories = design.codings[outer].levels
    if len(contrast.columns) > 1:
        shown = (
            categories
            if len(levels[outer]) > 1
            else [*categories[:1], *filter(None, levels[outer])]
        )
        where = f"between {outer.name} {listed(shown)}" if categories else f"with {outer.label}"
        return f"It asks whether {quantity} differs {where}, and has no direction."
    if categories:
        return (
            f"Positive means that {quantity} is higher for {outer.name} {levels[outer][0]} than "
            f"for {categories[0]}."
        )
    if outer.power > 1:
        return f"Positive means that the {_shape(outer)} of {quantity} over {outer.name} is upward."
    return f"Positive means that {quantity} rises with {outer.name}; the effect is per unit of it."


def describe_method(design: Design, comparison: Comparison, permutations: int) -> str:
    if comparison.is_within:
        rows = "Each person had an intercept of their own, so whatever stays the same in a person "
        rows += "cancels, and people with one session do not count."
    elif comparison.people < len(comparison.person):
        rows = "Each session was one observation."
    else:
        rows = "Each person was one observation, the mean of their sessions."
    if design.protocol:
        rows += f" The protocol ({listed(design.protocol)}) entered as nuisance categories."
    unit = "family" if comparison.unit == "families" else "person"
    dof = (
        "the degrees of freedom of Welch and Satterthwaite"
        if comparison.count == 1
        else "Hotelling's approximation"
    )
    text = (
        "A linear model was fitted by least squares to each measure, on the scans that have it. "
        f"{rows} Standard errors were cluster-robust by {unit} (CR2), with {dof}. Tests were "
        "two-sided. The false discovery rate was controlled within each family of measures "
        "(Benjamini and Hochberg)."
    )
    if not permutations:
        return text
    return (
        f"{text} For the family-wise error, the residuals of the model without the contrast were "
        f"flipped in sign, {unit} by {unit}, {permutations} times, or in all distinct ways where "
        "those are few, and the smallest p of the measures was taken each time (wild bootstrap)."
    )


def cautions(
    design: Design,
    contrast: Contrast,
    comparison: Comparison,
    visits: Visits,
    ours: Collection[str],
) -> list[str]:
    """Warn where a right test may not be what was meant. `ours` are measured variables."""
    phrases = []
    for factor in contrast.term if not comparison.is_within else ():
        count = changing_people(design.codings[factor], visits)
        if count and factor.is_within is None and not set(factor.variables) <= set(ours):
            phrases.append(
                f"{factor.name} changes within {count} people, but this test compares different "
                "people. For their own change write "
                f"within({factor.name}) in the model; to confirm, between({factor.name})."
            )
    if 2 * comparison.people < (everyone := visits.person[-1] + 1):
        phrases.append(
            f"Only {comparison.people} of {everyone} people have a second session, and count."
        )
    for factor in (*contrast.term, *_crossed(design, contrast)):
        # A ratio with another variable can be held fixed, and a function of this one cannot.
        for other in design.codings if not factor.arithmetic and factor.power == 1 else ():
            if other.arithmetic and other.variables == factor.variables:
                phrases.append(
                    f"{factor.name} is also in {other.label}, which is held fixed here. With a "
                    f"plain square, this is the slope at {factor.name} = 0. For the slope at the "
                    f"mean, write {factor.name} + {factor.name}^2."
                )
    if comparison.inflation > _MOST_INFLATION:
        phrases.append(
            f"The model's other terms explain {100 - 100 / comparison.inflation:.0f} % of "
            f"{contrast.name}, so its effect is poorly determined."
        )
    return phrases


def _crossed(design: Design, contrast: Contrast) -> list[Factor]:
    higher = (term for term in design.terms if set(contrast.term) < set(term))
    return list(
        dict.fromkeys(factor for term in higher for factor in term if factor not in contrast.term)
    )


def _cell_sizes(design: Design, contrast: Contrast, comparison: Comparison) -> str:
    """Count the people at the compared levels, who can be far fewer than those in the fit."""
    named = {
        pair
        for n in contrast.columns
        for pair in zip(contrast.term, design.columns[n].levels, strict=True)
    }
    codings = {
        factor: design.codings[factor] for factor in (*contrast.term, *_crossed(design, contrast))
    }
    codings = {factor: coding for factor, coding in codings.items() if coding.levels}
    weights, cells = comparison.weights.tocoo(), dict[tuple[str, ...], set[int]]()
    for scan, person in zip(weights.col, comparison.person[weights.row], strict=True):
        of_scan = {factor: str(coding.values[scan]) for factor, coding in codings.items()}
        if of_scan and all(
            x == codings[f].levels[0] or (f, x) in named for f, x in of_scan.items()
        ):
            cells.setdefault(tuple(of_scan.values()), set()).add(person)
    sizes = sorted((len(people), "/".join(cell)) for cell, people in cells.items())
    if len(sizes) > _MOST_CELLS:
        return f" The fewest people, {sizes[0][0]}, are at {sizes[0][1]}."
    counts = ", ".join(f"{count} at {cell}" for count, cell in sorted(sizes, key=lambda x: x[1]))
    return f" People: {counts}." if sizes else ""


def _held_at(design: Design, contrast: Contrast) -> str:
    """Say where the contrast holds: a part of a higher term only where the rest of that is zero."""
    rest = _crossed(design, contrast)
    rest += [
        other
        for other in design.codings
        for factor in contrast.term
        if other.name == factor.name and other.power > factor.power
    ]
    places = dict.fromkeys(
        f"{factor.name} = {coding.levels[0]}"
        if (coding := design.codings[factor]).levels
        else f"{factor.name} = {coding.values.mean():.4g} (its mean)"
        for factor in rest
    )
    return f", only at {listed(places)}" if places else ""


def _shape(factor: Factor) -> str:
    return {1: "slope", 2: "bend"}.get(factor.power, f"term of power {factor.power}")


def listed(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last
