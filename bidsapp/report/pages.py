"""Render the self-contained HTML pages, and the methods paragraphs that they show."""

import base64
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from bidsapp import __version__
from bidsapp.checks.voids import Voids
from bidsapp.report import palette

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the templates inside the package; a checkout has them beside it.
_FOLDERS = [_PACKAGE / "templates", _PACKAGE.parent / "templates"]


def participant_page(
    participant: str,
    sections: Sequence[Mapping[str, Any]],
    summaries: Sequence[Mapping[str, Any]] = (),
    gone: Sequence[str] = (),
) -> str:
    """Render a participant's report.

    `sections` are stage records with figures as bytes, and `summaries` span several scans.
    `gone` are the scans that have results, but are no longer in the dataset.
    """
    page = _environment().get_template("participant.html")
    sections = [{"voids": Voids(), "voided": (), **section} for section in sections]
    return page.render(participant=participant, sections=sections, summaries=summaries, gone=gone)


def describe_methods(record: Mapping[str, Any]) -> tuple[str, list[str]]:
    """Write the methods paragraph of a new record, and its references, as plain text.

    The stage's template has the paragraph, a line ``References:`` and then one on each line.
    """
    template = _environment().get_template(f"methods/{record['stage']}.txt")
    paragraph, _, references = template.render(record, m=record["metrics"]).partition("References:")
    return " ".join(paragraph.split()), references.strip().splitlines()


def group_page(**parts: Any) -> str:
    return _environment().get_template("group.html").render(parts)


def model_page(**parts: Any) -> str:
    return _environment().get_template("model.html").render(parts)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDERS),
        autoescape=jinja2.select_autoescape(disabled_extensions=["txt"], default=True),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_url"] = _data_url
    environment.filters["scan_name"] = _scan_name
    environment.globals.update(version=__version__, palette=palette)
    return environment


def _scan_name(source: str) -> str:
    """Name a scan by its record's source, which is a folder for a longitudinal stage."""
    folders, _, name = source.rpartition("/")
    return name.partition(".")[0] if "_" in name else folders.replace("/", "_")


def _data_url(webp: bytes) -> str:
    return "data:image/webp;base64," + base64.b64encode(webp).decode()
