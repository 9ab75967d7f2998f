"""Render the self-contained HTML pages."""

import base64
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from bidsapp import __version__
from bidsapp.checks.voids import Voids
from bidsapp.report import palette


def participant_page(
    participant: str,
    sections: Sequence[Mapping[str, Any]],
    summaries: Sequence[Mapping[str, Any]] = (),
    template_dirs: tuple[Path, ...] = (),
    gone: Sequence[str] = (),
) -> str:
    """`sections` are stage records with figures as bytes. `summaries` span several scans.

    `gone` are the scans that have results, but are no longer in the dataset.
    """
    page = _environment(*template_dirs).get_template("participant.html")
    sections = [{"voids": Voids(), "voided": (), **one} for one in sections]
    return page.render(participant=participant, sections=sections, summaries=summaries, gone=gone)


def group_page(**parts: Any) -> str:
    return _environment().get_template("group.html").render(parts)


def model_page(**parts: Any) -> str:
    return _environment().get_template("model.html").render(parts)


@cache
def _environment(*template_dirs: Path) -> jinja2.Environment:
    # A wheel carries the templates inside the package; a checkout has them beside it.
    package = Path(__file__).parents[1]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(
            [package / "templates", package.parent / "templates", *template_dirs]
        ),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_url"] = _data_url
    environment.filters["scan_name"] = _scan_name
    environment.globals.update(version=__version__, palette=palette)
    return environment


def _scan_name(source: str) -> str:
    """A stage of wider scope has a folder for its source."""
    folders, _, name = source.rpartition("/")
    return name.partition(".")[0] if "_" in name else folders.replace("/", "_")


def _data_url(webp: bytes) -> str:
    return "data:image/webp;base64," + base64.b64encode(webp).decode()
