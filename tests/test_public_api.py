"""What is promised: the names in docs/python.md with their parameters, and the flags."""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

from bidsapp.cli._arguments import make_parser

ROOT = Path(__file__).parents[1]
# Add to this file what becomes public. Never take anything out.
PROMISED = json.loads((ROOT / "tests/public_api.json").read_text())


def documented():
    table = (ROOT / "docs/python.md").read_text().split("## Public names")[1]
    rows = re.findall(r"^\| `(bidsapp\.[\w.]+)` \| (.*)", table, re.MULTILINE)
    return {module: set(re.findall(r"`(\w+)", names)) for module, names in rows}


def surface():
    found = {"flags": sorted(make_parser()._option_string_actions)}
    for module, names in documented().items():
        for name in sorted(names):
            thing = getattr(import_module(module), name)
            assert inspect.getdoc(thing), name
            is_error = isinstance(thing, type) and issubclass(thing, Exception)
            parameters = [] if is_error else list(inspect.signature(thing).parameters)
            members = [one for one in vars(thing) if one[0] != "_" and one not in parameters]
            found[f"{module}.{name}"] = parameters + members
    return found


def test_the_packages_export_what_the_docs_list():
    packages = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for path in (ROOT / "bidsapp").rglob("__init__.py")
        if "__all__" in path.read_text()
    }
    assert {name: set(import_module(name).__all__) for name in packages} == documented()


def test_nothing_that_was_promised_is_gone_or_has_moved():
    found = surface()
    for name, promised in PROMISED.items():
        assert [one for one in found[name] if one in promised] == promised, name
