"""Find the images that show a diffusion series' field, as BIDS links them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from bidsapp.dataset.finding.companions import Surroundings, difference
from bidsapp.dataset.names import NIFTI, parse_name
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError

ECHO_PLANAR = ("epi", "dwi", "sbref")
MAGNITUDES = ("magnitude", "magnitude1", "magnitude2")
# Of each kind of field map, its first file, and the others that share its entities.
FIELD_MAPS = {"fieldmap": MAGNITUDES, "phasediff": MAGNITUDES, "phase1": ("phase2", *MAGNITUDES)}
# Of images whose polarity neither sidecar nor name gives, this many are tried.
_MOST_UNLABELLED = 2


@dataclass(frozen=True)
class Estimate:
    """Images that measure one field. The series may be one of them, but is not listed."""

    images: Sequence[Scan]
    is_linked: bool
    holds_series: bool = False


def keys_of(scan: Scan) -> dict[str, Any]:
    """Return the sidecar's keys.

    A damaged sidecar says nothing. The image's reader reports it.
    """
    try:
        return scan.files[0].sidecar()
    except UserError:
        return {}


def is_preprocessed(dwi: Scan) -> bool:
    """Tell whether another program has corrected the series."""
    return not dwi.is_raw or dwi.name.entities.get("desc") == "preproc"


def find_field_images(dwi: Scan, around: Surroundings) -> list[Scan]:
    """Find those that are linked to the series, and then those of its session that may serve."""
    if is_preprocessed(dwi):
        return []
    parts = {file.relative for file in dwi.files}
    images = sorted(
        (x for x in around.accepted if x.name.extension in NIFTI and x.relative not in parts),
        key=lambda image: (*difference(dwi, image), NIFTI.index(image.name.extension)),
    )
    usable = [
        image
        for image in images
        if image.suffix in FIELD_MAPS or (image.suffix in ECHO_PLANAR and image.name.is_magnitude)
        if image.folder.name in ("fmap", "dwi", "func")
        if _is_linked(dwi, image) or (_may_serve(dwi, image) and not _objection(dwi, image, images))
    ]
    chosen = (image for estimate in group_estimates(dwi, usable) for image in estimate.images)
    return list(dict.fromkeys(x for image in chosen for x in (image, *_belonging(image, images))))


def group_estimates(dwi: Scan, images: Sequence[Scan]) -> list[Estimate]:
    """Group images by B0FieldIdentifier: those that the series names, then those whose IntendedFor
    names it, then the rest. Of each group, the first of each kind and phase encoding is kept."""
    estimates = []
    for name in _sources(dwi):
        group = [image for image in images if name in _texts(image, "B0FieldIdentifier")]
        # Converters give every session the same identifiers.
        group = [image for image in group if image.visit == dwi.visit] or group
        estimates.append(Estimate(_distinct(group), True, name in _texts(dwi, "B0FieldIdentifier")))
    others: dict[tuple[bool, tuple[str, ...]], list[Scan]] = {}
    for image in images:
        if image.suffix in (*FIELD_MAPS, *ECHO_PLANAR) and not _shares_identifier(dwi, image):
            key = _is_intended(dwi, image), tuple(_texts(image, "B0FieldIdentifier"))
            others.setdefault(key, []).append(image)
    rest = [Estimate(_distinct(group), is_linked) for (is_linked, _), group in others.items()]
    estimates += sorted(rest, key=lambda estimate: not estimate.is_linked)
    return [estimate for estimate in estimates if estimate.images]


def lacks_its_source(dwi: Scan, images: Sequence[Scan]) -> bool:
    """Tell whether the series names a B0FieldSource to which none of the images belongs."""
    return bool(_texts(dwi, "B0FieldSource")) and not any(
        _shares_identifier(dwi, image) for image in images
    )


def passed_over(dwi: Scan, around: Surroundings, chosen: Sequence[Scan]) -> Iterator[str]:
    """Name the session's field maps that were not `chosen`, each in a sentence that says why."""
    accepted = {image.relative: image for image in around.accepted}
    for path in sorted({*around.everything} - {image.relative for image in chosen}):
        if path.parent == dwi.folder.parent / "fmap" and path.name.endswith(NIFTI):
            if parse_name(path).suffix not in (*FIELD_MAPS, "epi"):
                continue
            if path not in accepted:
                yield f"{path} is excluded by the filter."
            else:
                objection = _objection(dwi, accepted[path], around.accepted)
                yield f"{path} {objection or 'repeats another image'}."


def is_named_as_reverse(dwi: Scan, other: Scan) -> bool:
    """Tell whether the two `dir` entities are opposite, as AP and PA are."""
    ours, theirs = (scan.name.entities.get("dir", "").upper() for scan in (dwi, other))
    return len(ours) == 2 and ours == theirs[::-1] != theirs


def _sources(dwi: Scan) -> list[str]:
    return _texts(dwi, "B0FieldSource") or _texts(dwi, "B0FieldIdentifier")


def _is_linked(dwi: Scan, other: Scan) -> bool:
    return _shares_identifier(dwi, other) or _is_intended(dwi, other)


def _shares_identifier(dwi: Scan, other: Scan) -> bool:
    return bool({*_sources(dwi)} & {*_texts(other, "B0FieldIdentifier")})


def _is_intended(dwi: Scan, other: Scan) -> bool:
    """Tell whether the other image's IntendedFor names the series.

    A BIDS URI starts at the dataset, and the older kind of path at the participant.
    """
    targets = {
        PurePosixPath(text.removeprefix("bids::").replace("\\", "/").lstrip("/"))
        for text in _texts(other, "IntendedFor")
    }
    paths = (file.relative for file in dwi.files)
    return any(targets & {path, PurePosixPath(*path.parts[1:])} for path in paths)


def _may_serve(dwi: Scan, other: Scan) -> bool:
    """Tell whether an image without a link is a field map of the session, or may be a reverse."""
    if other.visit != dwi.visit or other.suffix == "sbref" or is_preprocessed(other):
        return False
    return other.suffix != "dwi" or _encoding(other) != _encoding(dwi) or not any(_encoding(other))


def _objection(dwi: Scan, other: Scan, images: Sequence[Scan]) -> str | None:
    """Say why an image that is not linked to the series must not serve it."""
    identifiers = {*_texts(other, "B0FieldIdentifier")}
    session = (image for image in images if identifiers and image.visit == other.visit)
    if _is_linked(dwi, other):
        return None
    if _texts(other, "IntendedFor"):
        return "has an IntendedFor that does not name the series"
    if any(identifiers & {*_texts(image, "B0FieldSource")} for image in session):
        return "is the B0FieldSource of other images, and not of the series"
    shims = [keys_of(scan).get("ShimSetting") for scan in (dwi, other)]
    if None not in shims and shims[0] != shims[1]:
        return "is not linked to the series, and has another ShimSetting"
    return None


def _distinct(images: Sequence[Scan]) -> list[Scan]:
    """Drop the images that repeat another.

    Only the headers can tell the polarity, so an image of each phase encoding is kept.
    """
    kinds: dict[str, dict[str, Scan]] = {}
    for image in images:
        alike = kinds.setdefault(repr((image.suffix, _encoding(image))), {})
        is_unlabelled = image.suffix in ECHO_PLANAR and not any(_encoding(image))
        if len(alike) < (_MOST_UNLABELLED if is_unlabelled else 1):
            alike.setdefault(image.stem, image)
    return [image for alike in kinds.values() for image in alike.values()]


def _encoding(scan: Scan) -> tuple[Any, ...]:
    return keys_of(scan).get("PhaseEncodingDirection"), scan.name.entities.get("dir")


def _belonging(image: Scan, images: list[Scan]) -> Iterator[Scan]:
    yield from map(image.sibling, image.applicable(".bval")[-1:])
    for other in images:
        if (other.folder, other.stem) == (image.folder, image.stem) and (
            other.suffix in FIELD_MAPS.get(image.suffix, ())
        ):
            yield other


def _texts(scan: Scan, key: str) -> list[str]:
    value = keys_of(scan).get(key)
    return [x for x in (value if isinstance(value, list) else [value]) if x and isinstance(x, str)]
