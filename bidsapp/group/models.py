"""Where results of models are kept: each in a folder of its own, and the latest at the top too."""

import re
from collections.abc import Iterable

from bidsapp.dataset.group_folder import MODEL_FILE, MODELS
from bidsapp.dataset.text import json_digest, json_text, read_json, tsv_text
from bidsapp.errors import ExitCode, UserError
from bidsapp.group.columns import describe
from bidsapp.group.settings import Settings
from bidsapp.group.statistics import Statistics
from bidsapp.group.study import Study
from bidsapp.group.tables import Row
from bidsapp.group.upkeep import basis_of
from bidsapp.report.pages import model_page

_LONGEST_NAME = 60
_FORMULA = {"Description": "The formula that was fitted"}


def model_part(
    study: Study, statistics: Statistics, settings: Settings, left_out: Iterable[Row]
) -> str:
    """Name a model's folder by its question, so that a run with more scans replaces the earlier."""
    model = "".join(statistics.model.casefold().split())
    selection = (study.options.stages, study.options.modalities)
    question: list[object] = [model, statistics.contrast, *map(sorted, selection)]
    question += [settings.permutations, settings.smoothing_fwhm_mm]
    question += [row["source"] for row in left_out]
    digest = json_digest(question)[:8]
    words = ("-".join(re.findall("[a-z0-9]+", text)) for text in (statistics.contrast, model))
    return f"{MODELS}/{'_in_'.join(words)[:_LONGEST_NAME]}_{digest}"


def store_model(study: Study, part: str, statistics: Statistics, left_out: list[Row]) -> None:
    files = dict(statistics.files)
    if statistics.rows:
        effect = {"Description": f"Effect of {statistics.contrast} in {statistics.model}"}
        dictionary = describe(statistics.rows[0], {"effect": effect, "model": _FORMULA})
        files["group_statistics.tsv"] = tsv_text(list(dictionary), statistics.rows)
        files["group_statistics.json"] = json_text(dictionary)
    about = {"Folder": part, "Families": statistics.families, "Excluded": left_out}
    files[MODEL_FILE] = json_text(statistics.about | about)
    page = model_page(statistics=statistics, left_out=left_out, problems=study.problems)
    basis = basis_of(study) | {"model": statistics.model}
    filed = {
        f"{part}/{name}": content for name, content in (files | {"statistics.html": page}).items()
    }
    study.folder.replace(part, filed, basis)
    study.folder.replace("statistics", files, basis)


def stored_models(study: Study) -> list[Row]:
    listed, now = [], basis_of(study)["comparison"]
    for path in sorted((study.folder.path / MODELS).glob(f"*/{MODEL_FILE}")):
        try:
            about = read_json(path, ExitCode.BAD_DATA)
            row = {key.lower(): about[key] for key in ("Model", "Contrast")}
            row["excluded"] = len(about["Excluded"])
        except (UserError, KeyError, TypeError):
            continue
        part = f"{MODELS}/{path.parent.name}"
        is_current = study.folder.ledger(part).about.get("comparison") == now
        listed.append(row | {"folder": part, "is_current": is_current})
    return listed
