"""The options of the group level that hold until they are replaced."""

import logging
from dataclasses import dataclass
from typing import Any

from bidsapp.dataset.group_folder import GroupFolder
from bidsapp.group.exclusion import read_listed
from bidsapp.group.settings import Settings
from bidsapp.group.study import TABLES, Study
from bidsapp.planning.remembered import FORGET, changed_settings, settings_from

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choices:
    """Which scans the user has chosen to leave out.

    `exclusions` are names, and a selection also has those `of_the_study`.
    """

    settings: Settings
    exclusions: list[str]
    exclude_outliers: bool
    of_the_study: list[str]

    @property
    def stored(self) -> dict[str, Any]:
        return {
            "settings": changed_settings(self.settings),
            "exclusions": self.exclusions,
            "exclude_outliers": self.exclude_outliers,
        }


def recall_choices(study: Study, settings: Settings | None) -> Choices:
    options = study.options
    folders = (GroupFolder(study.output_dir), study.folder)
    whole, of_selection = (
        {} if options.forgets else stored.ledger(TABLES).about for stored in folders
    )
    if not settings:
        table = (
            {} if options.config_file else of_selection.get("settings") or whole.get("settings", {})
        )
        settings = settings_from(Settings, table)
    earlier = of_selection.get("exclusions", [])
    given = read_listed(study, options.exclude_file, earlier) if options.exclude_file else None
    of_the_study = whole.get("exclusions", []) if study.selection else []
    had_outliers = any(about.get("exclude_outliers") for about in (whole, of_selection))
    if of_the_study or (earlier and given is None) or had_outliers > options.exclude_outliers:
        _log.info("The exclusions of an earlier run still hold. %s ends them.", FORGET)
    exclusions = earlier if given is None else given
    return Choices(settings, exclusions, options.exclude_outliers or had_outliers, of_the_study)
