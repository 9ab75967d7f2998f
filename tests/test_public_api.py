"""The packages export the public names of docs/python.md, and no others."""

import inspect
from importlib import import_module
from pathlib import Path

from tests.released.test_manuals import public_names

ROOT = Path(__file__).parents[1]


def test_the_packages_export_what_the_docs_list():
    packages = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for path in (ROOT / "bidsapp").rglob("__init__.py")
        if "__all__" in path.read_text()
    }
    documented = public_names((ROOT / "docs/python.md").read_text())
    assert {name: set(import_module(name).__all__) for name in packages} == documented
    for module, names in documented.items():
        assert [x for x in names if not inspect.getdoc(getattr(import_module(module), x))] == []
