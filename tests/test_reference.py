"""The declared checks agree with the source, and the docs with the declarations."""

import ast
import re
from collections import Counter
from dataclasses import replace
from fnmatch import filter as fitting
from functools import cache
from importlib import import_module
from pathlib import Path
from string import Formatter

import pytest

from bidsapp.checks import Check, Checks, measures
from bidsapp.stages.registry import STAGES
from scripts.make_reference import PlaceError, read_pages, rewritten

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_stage = pytest.mark.parametrize("stage", STAGES.values(), ids=list(STAGES))


@cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def steps_module(stage):
    return f"bidsapp.stages.{stage.name}.steps"


def file_of(module):
    path = ROOT / module.replace(".", "/")
    return next((x for x in (path / "__init__.py", path.with_suffix(".py")) if x.is_file()), None)


def imported_files(module):
    """Its own and all that it imports from the package, but for checks and other stages' steps."""
    files, waiting = set(), [module]
    while waiting:
        path = file_of(waiting.pop())
        if path is None or path in files or path.parent.name == "checks":
            continue
        files.add(path)
        lazy = (x for x in nodes(path) if getattr(x, "name", "") == "_load_steps")
        skipped = {node for function in lazy for node in function.body}
        for node in set(nodes(path)) - skipped:
            if isinstance(node, ast.ImportFrom):
                waiting += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
            elif isinstance(node, ast.Import):
                waiting += [alias.name for alias in node.names]
    return files


def checks_in(path):
    """By the names under which the file imports them from the tables."""
    imports = (x for x in nodes(path) if isinstance(x, ast.ImportFrom))
    tables = (x for x in imports if x.module.startswith("bidsapp.checks."))
    return {
        x.name: getattr(import_module(table.module), x.name)
        for table in tables
        for x in table.names
    }


def codes_given(path):
    """A table's `judge` gives the checks that have a measure, and any other one is named."""
    for imported in checks_in(path).values():
        if isinstance(imported, Check):
            yield imported.code
        elif isinstance(imported, Checks):
            yield from (check.code for check in imported if check.measure)
        elif isinstance(imported, dict):
            yield from (check.code for checks in imported.values() for check in checks)


def calls_of_checks(path):
    known = checks_in(path)
    for node in nodes(path):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            check = known.get(ast.unparse(node.func.value))
            if isinstance(check, Check) and node.func.attr in ("finding", "test"):
                yield check, node


@each_stage
def test_each_declared_code_can_come_from_what_the_stage_imports(stage):
    given = {code for path in imported_files(steps_module(stage)) for code in codes_given(path)}
    assert {check.code for check in stage.checks if not check.implied} - given == set()


@each_stage
def test_a_stage_declares_the_checks_of_its_own_steps_and_method(stage):
    paths = [path for path in imported_files(steps_module(stage)) if path.parent.name == stage.name]
    given = {check.code for path in paths for check, _ in calls_of_checks(path)}
    assert given - {check.code for check in stage.checks} == set()


def test_findings_come_only_from_the_tables():
    makers = {
        path.name
        for path in (ROOT / "bidsapp").rglob("*.py")
        for node in nodes(path)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Finding"
    }
    assert makers == {"_check.py", "voiding.py"}


def test_each_call_fills_the_blanks_of_its_message():
    calls = [pair for path in (ROOT / "bidsapp").rglob("*.py") for pair in calls_of_checks(path)]
    assert len(calls) > 100
    for check, call in calls:
        given = {keyword.arg for keyword in call.keywords} | {"low", "high", *check.limits}
        given |= {"value"} if call.args else set()
        blanks = {name for _, name, _, _ in Formatter().parse(check.message) if name}
        assert None in given or blanks <= given, check.code


@each_stage
def test_checks_of_one_code_agree_on_remedy_and_voids(stage):
    kinds = {(check.code, check.remedy, tuple(check.voids)) for check in stage.all_checks}
    assert len(kinds) == len({check.code for check in stage.all_checks})


@each_stage
def test_every_pattern_fits_a_declared_measure(stage):
    names = [name for other in STAGES.values() for name in other.each_measure()]
    names += [f"{measures.VOLUME_ATLAS}.{key}" for key in ("volume_ml", "gm_ml", "wm_ml")]
    names += [measures.EXPORTED_ANATOMY, measures.EXPORTED_SURFACES]
    sets = [voided for check in stage.checks for voided in check.voids]
    assert [x for voided in sets for x in voided.patterns.split() if not fitting(names, x)] == []
    assert {code for voided in sets for code in voided.spared_by} <= {x.code for x in stage.checks}


@each_stage
def test_whatever_is_tested_can_be_voided(stage):
    tested = [f"{stage.name}.{metric.key}" for metric in stage.each_metric() if metric.family]
    everything = measures.SECTION if stage.modality == "micr" else measures.EVERYTHING
    patterns = everything.patterns.split()
    assert {name for pattern in patterns for name in fitting(tested, pattern)} == set(tested)


@each_stage
def test_harmless_codes_are_those_of_the_needed_stage(stage):
    for need in stage.needs:
        assert set(need.harmless) <= {check.code for check in need.stage.all_checks}


@pytest.mark.parametrize("name", read_pages())
def test_the_docs_are_what_the_declarations_give(name):
    pages = read_pages()
    assert pages[name] == rewritten(pages, STAGES.values())[name], "Run scripts/make_reference.py"


def test_a_changed_declaration_changes_its_page():
    head = STAGES["head"]
    odd = Check("odd", "It is |{high:.0%}|", "", "Mend it", high=0.2, voids=[measures.RATIO])
    changed = replace(head, checks=Checks([*head.checks, odd]), is_longitudinal=True)
    page = rewritten(read_pages(), (STAGES | {"head": changed}).values())["head.md"]
    assert r"| `odd` | It is \|20 %\| | The T1w/T2w ratio | Mend it |" in page
    assert "once for each participant with scans in 2 or more sessions" in page


def test_a_stage_without_a_place_in_the_docs_is_an_error():
    with pytest.raises(PlaceError, match="0 places for 'new files'"):
        rewritten(read_pages(), [*STAGES.values(), replace(STAGES["head"], name="new")])


def test_a_place_that_no_stage_fills_is_an_error():
    pages = read_pages() | {"old.md": "<!-- begin: old files -->\n<!-- end -->\n"}
    with pytest.raises(PlaceError, match="No declaration fills the place 'old files'"):
        rewritten(pages, STAGES.values())


def prose(path):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", path.read_text(encoding="utf-8"))


def anchors(path):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"(?m)^#+ +(.*?) *$", prose(path))
    counts = Counter(
        re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
    )
    return {f"{name}-{n}" if n else name for name, count in counts.items() for n in range(count)}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_relative_links_and_their_anchors_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
