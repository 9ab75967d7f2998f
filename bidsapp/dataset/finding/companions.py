"""Find the other files that belong to a scan."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from bidsapp.dataset.names import NIFTI, Name, parse_name
from bidsapp.dataset.reading.mri.acquisition import contrast_agent
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError

_PD_SUFFIXES = ("PDw", "PDT2")
FREESURFER_FILES = tuple(
    f"{h}h.{kind}" for h in "lr" for kind in ("pial", "sphere", "sulc", "curv")
)
_LONGEST_PATH = 1000
_WITHIN_ACQUISITION = ("echo", "inv", "flip", "part", "desc")
# A thinner field of view, as for the hippocampus, cannot hold a brain.
_THINNEST_WHOLE_MM = 100
# Finer voxels are averaged to about this size anyway.
_FINEST_MM = 1.0


@dataclass(frozen=True)
class Surroundings:
    """The participant's images in a scan's dataset.

    The filter's `rules` have `accepted` some, and `everything` names all. `source` is the folder
    that the user gave for the role, if any, and `source_name` what the outputs call that dataset.
    """

    accepted: Sequence[Scan] = ()
    everything: Sequence[PurePosixPath] = ()
    source: Path | None = None
    source_name: str = "given"
    rules: Mapping[str, Any] = field(default_factory=dict)

    def magnitudes(self, folder: PurePosixPath, suffixes: Collection[str]) -> list[Scan]:
        """List a folder's accepted magnitude images with these suffixes, .nii.gz first."""
        named = (
            scan for scan in self.accepted if scan.folder == folder and scan.suffix in suffixes
        )
        usable = (scan for scan in named if scan.name.extension in NIFTI and scan.name.is_magnitude)
        return sorted(usable, key=lambda scan: NIFTI.index(scan.name.extension))


def find_pdw(t1w: Scan, around: Surroundings) -> list[Scan]:
    """Find the session's most suitable PDw, and of its echoes the earliest."""

    def earliest(scan: Scan) -> tuple[float, ...]:
        return _PD_SUFFIXES.index(scan.suffix), _echo_seconds(scan), scan.name.echo_number

    return _most_suitable(t1w, sorted(around.magnitudes(t1w.folder, _PD_SUFFIXES), key=earliest))


def find_flair(t1w: Scan, around: Surroundings) -> list[Scan]:
    """Find the session's most suitable FLAIR."""
    return _most_suitable(t1w, _latest_echo_first(around.magnitudes(t1w.folder, ["FLAIR"])))


def find_t2w(t1w: Scan, around: Surroundings) -> list[Scan]:
    """Find the session's most suitable T2w, and of its echoes the latest."""
    return _most_suitable(t1w, _latest_echo_first(around.magnitudes(t1w.folder, ["T2w"])))


def _latest_echo_first(scans: list[Scan]) -> list[Scan]:
    """Sort by falling echo number, since the latest echo is most T2-weighted."""
    return sorted(scans, key=lambda scan: -scan.name.echo_number)


def _most_suitable(main: Scan, candidates: list[Scan]) -> list[Scan]:
    """Choose a whole brain, then by the entities in common, then a plain scan in fine voxels.

    Among equals the first stays.
    """

    def rank(scan: Scan) -> tuple[float, ...]:
        shared, added = difference(main, scan)
        is_slab, voxel_mm = _geometry(scan)
        is_moved = scan.name.entities.get("space") != main.name.entities.get("space")
        return is_slab, shared, bool(contrast_agent(scan)), is_moved, voxel_mm, added

    return [min(candidates, key=rank)] if len(candidates) > 1 else candidates


def _geometry(scan: Scan) -> tuple[bool, float]:
    """Tell whether it is a slab, and its voxel edges' root mean square. A damaged file is worst."""
    # Only now, which keeps numerical libraries out of --help and the scheduler
    from bidsapp.dataset.reading.mri.nifti import read_header

    try:
        shape, frame = read_header(scan, is_series=True)
    except UserError:
        return True, math.inf
    edges_mm = [math.hypot(*axis) for axis in frame.voxel_to_world[:3, :3].T]
    extent_mm = min(edge * size for edge, size in zip(edges_mm, shape[:3], strict=True))
    voxel_mm = math.hypot(*(max(edge, _FINEST_MM) for edge in edges_mm)) / math.sqrt(3)
    return extent_mm < _THINNEST_WHOLE_MM, round(voxel_mm, 1)


def find_t1w(dwi: Scan, around: Surroundings) -> list[Scan]:
    """Find the T1w for a diffusion series, but never a warped one.

    It lies in the same session, or outside any, where QSIPrep may put it.
    """
    for folder in (dwi.folder.parent, PurePosixPath(dwi.relative.parts[0])):
        candidates = [
            scan
            for scan in around.magnitudes(folder / "anat", ["T1w"])
            if scan.name.entities.get("space") in (None, dwi.name.entities.get("space"))
        ]
        if candidates:
            return _most_suitable(dwi, candidates)
    return []


def find_second_inversion(t1w: Scan, around: Surroundings) -> list[Scan]:
    """Find the second inversion of an MP2RAGE acquisition, in the same folder."""
    candidates = around.magnitudes(t1w.folder, ["MP2RAGE"])
    seconds = [scan for scan in candidates if scan.name.entities.get("inv", "").lstrip("0") == "2"]
    # One that is named otherwise may serve, but not if it is another uniform image's.
    entities = dict(_naming(t1w.name))
    beside = (parse_name(path) for path in around.everything if path.parent == t1w.folder)
    others = [_naming(name) for name in beside if name.modality == "T1w"]
    rivals = [
        naming
        for naming in others
        if any(entities.get(key, value) != value for key, value in naming)
    ]
    seconds = [scan for scan in seconds if _naming(scan.name) not in rivals]
    return sorted(seconds, key=lambda scan: difference(t1w, scan))[:1]


def find_gradients(dwi: Scan, _: Surroundings) -> list[Scan]:
    """Find the most specific .bval and .bvec of each part of a series."""
    tables = (part.applicable(kind)[-1:] for part in dwi.files for kind in (".bval", ".bvec"))
    return [dwi.sibling(path) for paths in tables for path in paths]


def find_sidecars(image: Scan, _: Surroundings) -> list[Scan]:
    """Find every sidecar that applies to a part of the image."""
    paths = (path for part in image.files for path in part.applicable(".json"))
    return list(map(image.sibling, dict.fromkeys(paths)))


def find_masks(image: Scan, _: Surroundings) -> list[Scan]:
    """Find the exclusion masks that the parts' sidecars name."""
    return list(map(image.sibling, filter(None, dict.fromkeys(map(exclusion_mask, image.files)))))


def exclusion_mask(image: Scan) -> Path | None:
    """Give the path in the sidecar's ExclusionMask, which must lie below the dataset."""
    if (name := image.sidecar().get("ExclusionMask")) is None:
        return None
    relative = PurePosixPath(str(name).removeprefix("bids::"))
    is_text = isinstance(name, str) and name.isprintable() and len(name) <= _LONGEST_PATH
    if not is_text or not relative.name or relative.is_absolute() or ".." in relative.parts:
        raise UserError(
            f"{' with '.join(reversed(image.sidecar_names))}: ExclusionMask is {name!r:.80}. Give "
            "a path below the dataset.",
            ExitCode.BAD_DATA,
        )
    return image.bids_dir / relative


def find_surfaces(scan: Scan, around: Surroundings) -> list[Scan]:
    """Find the `FREESURFER_FILES`, in the folder that is named most exactly for the scan."""
    if not (subjects_dir := around.source):
        return []
    names = list(dict.fromkeys([scan.stem, scan.visit, scan.relative.parts[0], scan.participant]))
    subject = next((name for name in names if (subjects_dir / name / "surf").is_dir()), None)
    if subject is None:
        raise UserError(
            f"{subjects_dir} has no FreeSurfer subject for {scan.relative}. Its folder must be "
            f"named {' or '.join(names)}, and hold surf/.",
            ExitCode.UNREADABLE_INPUT,
        )
    files, dataset = [], around.source_name
    for name in FREESURFER_FILES:
        # From version 7, the pial surface is a link, which copies of the folder often lose.
        spellings = [
            Scan(subjects_dir, PurePosixPath(subject, "surf", name + end), dataset=dataset)
            for end in ("", ".T2", ".FLAIR", ".T1")
        ]
        if not (
            present := [
                file for file in spellings if file.path.is_file() and file.path.stat().st_size
            ]
        ):
            advice = "Let recon-all finish, or fetch the file."
            message = f"{spellings[0].path} is missing or empty. {advice}"
            raise UserError(message, ExitCode.UNREADABLE_INPUT)
        files.append(present[0])
    return files


def difference(scan: Scan, other: Scan) -> tuple[int, int]:
    """Rank `other` by its name: most entities in common first, then the fewest of its own."""
    ours, theirs = _naming(scan.name), _naming(other.name)
    return -len(ours & theirs), len(theirs - ours)


def _naming(name: Name) -> set[tuple[str, str]]:
    return {item for item in name.entities.items() if item[0] not in _WITHIN_ACQUISITION}


def _echo_seconds(scan: Scan) -> float:
    try:
        return float(scan.sidecar()["EchoTime"])
    except (UserError, KeyError, TypeError, ValueError):
        return math.inf
