"""Rewrite the reference tables in docs/ from the stages' declarations. It takes no arguments.

A page marks a table's place with ``<!-- begin: tissue files -->`` and ``<!-- end -->``.
"""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from bidsapp.atlas import SPACE
from bidsapp.checks import Check, Measures, mri_files
from bidsapp.dataset.names import MODALITIES
from bidsapp.dataset.products import Foreign, Product, Table, choices
from bidsapp.stages.declaration import Needs, Source, Stage
from bidsapp.stages.registry import STAGES

DOCS = Path(__file__).parents[1] / "docs"

_PLACE = re.compile(r"<!-- begin: ([\w ]+) -->\n(?:(?!<!-- begin).)*?<!-- end -->", re.DOTALL)
_READER = {
    "reader geometry": mri_files.GEOMETRY,
    "reader values": mri_files.VALUES,
    "reader acquisition": mri_files.ACQUISITION,
}
_UNITS = {"^2": "²", "^3": "³", "um": "µm", "mL": "ml"}


class PlaceError(Exception):
    """The docs' marked places are not those that the declarations fill."""


def rewritten(pages: Mapping[str, str], stages: Iterable[Stage]) -> dict[str, str]:
    """Put each table in its one place in the `pages`, which are given by file name."""
    blocks = dict(_blocks(stages))
    places = [name for text in pages.values() for name in _PLACE.findall(text)]
    for name in {**blocks, **dict.fromkeys(places)}:
        if name not in blocks:
            raise PlaceError(f"No declaration fills the place '{name}' in docs/. Remove it.")
        if (count := places.count(name)) != 1:
            raise PlaceError(
                f"docs/ has {count} places for '{name}'. It needs one: a line "
                f"'<!-- begin: {name} -->', followed by a line '<!-- end -->'."
            )

    def filled(place: re.Match[str]) -> str:
        return f"<!-- begin: {place[1]} -->\n\n{blocks[place[1]]}\n\n<!-- end -->"

    return {name: _PLACE.sub(filled, text) for name, text in pages.items()}


def read_pages() -> dict[str, str]:
    return {path.name: path.read_text(encoding="utf-8") for path in sorted(DOCS.glob("*.md"))}


def _blocks(stages: Iterable[Stage]) -> Iterator[tuple[str, str]]:
    for name, checks in _READER.items():
        yield name, _checks(checks)
    for stage in stages:
        yield f"{stage.name} files", _files(stage)
        yield f"{stage.name} inputs", _inputs(stage)
        yield f"{stage.name} warnings", _warnings(stage)


def _files(stage: Stage) -> str:
    files = [
        (_file_name(product), _content(product))
        for product in (*stage.products, stage.metrics_file)
    ]
    metrics = [
        (
            f"`{metric.key}`",
            _unit(metric.unit),
            _described(metric.description, metric.key),
            "" if metric.is_detail else "yes",
        )
        for metric in stage.metrics
    ]
    return _paragraphs(
        _table(("File", "Content"), files), _table(("Metric", "Unit", "Meaning", "Group"), metrics)
    )


def _file_name(product: Product) -> str:
    name = product.template.replace(SPACE, "<mni>")
    if product.datatype:
        return f"`../{product.datatype}/<visit>_{name}`"
    return f"`/{name}`" if isinstance(product, Foreign) else f"`<src>_{name}`"


def _content(product: Product) -> str:
    text = _described(product.description, product.template)
    if not isinstance(product, Table):
        return text
    return f"{text}. Columns: {', '.join(f'`{name}`' for name in product.columns)}"


def _described(description: str, template: str) -> str:
    """Spell out each blank of the `template`, or leave it to the name if its choices are many."""
    spelt = (
        _either(words) if len(words) <= 4 else "the one in the name" for words in choices(template)
    )
    return description.format(*spelt)


def _unit(unit: str) -> str:
    for plain, printed in _UNITS.items():
        unit = unit.replace(plain, printed)
    return unit


def _inputs(stage: Stage) -> str:
    suffixes = _either([f"`{suffix}`" for suffix in sorted(MODALITIES[stage.modality].suffixes)])
    rows = [("Scan", "needed", f"An image with the suffix {suffixes}", _flag(stage.source))]
    for name in stage.built_on:
        rows.append((f"The [{name} stage]({name}.md)", "needed", "Its results. It runs first", ""))
    for role in stage.roles:
        flags = [role.switch and f"`--ignore {role.switch}` does without it", _flag(role.source)]
        rows.append(
            (
                role.name[0].upper() + role.name[1:],
                "needed" if role.is_needed else "optional",
                role.description,
                ". ".join(filter(None, flags)),
            )
        )
    unit = "participant with scans in 2 or more sessions" if stage.is_longitudinal else "scan"
    scope = f"The stage runs once for each {unit}"
    if stage.is_on_request:
        scope += ", if `--stages` names it"
    return _paragraphs(f"{scope}.", _table(("Input", "Kind", "What it is", "Flag"), rows))


def _flag(source: Source | None) -> str:
    return f"`{source.flag} DIR`: {source.help}" if source else ""


def _warnings(stage: Stage) -> str:
    # A stage may give the reader's checks other measures to void.
    of_the_reader = {check.message for check in mri_files.CHECKS}
    of_the_stage = [check for check in stage.all_checks if check.message not in of_the_reader]
    link = "The stage also passes on what the [checks of MRI files](mri-files.md) find."
    harmless = [_harmless(need) for need in stage.needs if need.harmless]
    return _paragraphs(
        _checks(of_the_stage), *harmless, link if len(of_the_stage) < len(stage.all_checks) else ""
    )


def _harmless(need: Needs) -> str:
    """Say which of an earlier stage's warnings are passed on, or which are not, if fewer."""
    name, harmless = need.stage.name, set(need.harmless)
    others = {check.code for check in need.stage.all_checks if check.remedy} - harmless
    opening, codes = f"These {name} warnings do not", harmless
    if len(others) < len(harmless):
        opening, codes = f"Only these {name} warnings", others
    return f"{opening} raise `doubtful_{name}`: {', '.join(f'`{x}`' for x in sorted(codes))}."


def _checks(checks: Sequence[Check]) -> str:
    rows = [(f"`{x.code}`", x.raised_when, _voids(x.voids), x.remedy) for x in checks]
    return _paragraphs(
        _table(
            ("Warning", "Raised when", "Becomes `n/a`", "What to do"), [x for x in rows if x[3]]
        ),
        _table(("Note", "Given when", "Becomes `n/a`"), [x[:3] for x in rows if not x[3]]),
    )


def _voids(sets: Sequence[Measures]) -> str:
    def sentence(measures: Measures) -> str:
        condition = f", if {measures.condition.words}" if measures.condition else ""
        excuses = [f"`{code}`" for code in measures.spared_by]
        return (
            measures.words + condition + (f", unless {_either(excuses)} applies" if excuses else "")
        )

    return ". ".join(map(sentence, sets))


def _table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table without its empty columns, and so nothing if there are no rows."""
    kept = [n for n in range(len(heads)) if any(row[n] for row in rows)]
    head, *body = (
        "| " + " | ".join(row[n].replace("|", r"\|") for n in kept) + " |" for row in (heads, *rows)
    )
    return "\n".join([head, "|---" * len(kept) + "|", *body]) if kept else ""


def _paragraphs(*texts: str) -> str:
    return "\n\n".join(filter(None, texts))


def _either(words: Sequence[str]) -> str:
    return " or ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def main() -> None:
    pages = read_pages()
    try:
        fresh = rewritten(pages, STAGES.values())
    except PlaceError as error:
        sys.exit(str(error))
    for name, text in fresh.items():
        if text != pages[name]:
            (DOCS / name).write_text(text, encoding="utf-8")
            print(f"Rewrote docs/{name}")


if __name__ == "__main__":
    main()
