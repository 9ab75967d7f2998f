"""What a result was computed from: the stamps of its input files, and one digest of everything."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from bidsapp.dataset.names import NIFTI
from bidsapp.dataset.reading.mri.acquisition import telling_sidecars
from bidsapp.dataset.records import Record
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.stamps import Effort, Stamp, stamp_of
from bidsapp.dataset.text import json_digest
from bidsapp.errors import UserError
from bidsapp.stages.job import Job


def input_files(job: Job[Any]) -> list[Scan]:
    images = [file for file in job.inputs if file.name.extension in NIFTI]
    return [*job.inputs, *(image.sibling(x) for image in images for x in telling_sidecars(image))]


def stamp_inputs(job: Job[Any], earlier: Record | None, effort: Effort) -> dict[str, Stamp]:
    """Stamp the inputs, by URI. An image out of reach is an error if `earlier` used it."""
    used, known = (earlier.contrasts, earlier.inputs) if earlier else ([], {})
    spare = [role for role in job.stage.roles if role.may_be_lost and role.name not in used]
    stamps = {}
    for file in input_files(job):
        try:
            stamps[file.uri] = stamp_of(file, known.get(file.uri), effort)
        except UserError:
            if not any(file in job.files(role) for role in spare):
                raise
            stamps[file.uri] = {"sha256": "out of reach"}
    return stamps


def fingerprint_of(
    job: Job[Any], stamps: Mapping[str, Stamp] | None = None, like: Record | None = None
) -> str:
    """Digest all that a job's result depends on.

    With `like`, it is the one that this record's release would give, with its parameters.
    """
    stamps = stamps or stamp_inputs(job, None, Effort.ALL)
    version = like.results_version if like else job.stage.version
    recipe = like.fingerprint_recipe if like else {}
    settings = (recipe or like.details).get("settings") if like else asdict(job.settings)
    upstream = [record.fingerprint for record in job.earlier.values()]
    if recipe.get("is_of_inputs_only"):
        causes = [*upstream, *(stamps[file.uri]["sha256"] for file in job.inputs)]
    else:
        causes = [
            [scan.stem for scan in job.members],
            *upstream,
            *(stamps[file.uri]["sha256"] for file in input_files(job)),
            *job.stage.load().causes(job),
        ]
    return json_digest([settings, version, *causes])
