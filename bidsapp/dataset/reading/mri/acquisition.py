"""What an MRI scan's name and sidecars say about it that its voxels may not show."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bidsapp.checks import Finding
from bidsapp.checks.mri_files import (
    AGENT_IN_DIFFUSION,
    CONTRAST_AGENT,
    NO_MAGNITUDE,
    UNREADABLE_SIDECAR,
)
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError

# The first is the key of BIDS; converters copy the second from DICOM.
_AGENT_KEYS = ("ContrastBolusIngredient", "ContrastBolusAgent")
# Studies that scan before and after an injection label both scans.
_NO_AGENT = re.compile(
    r"(no|non|none|not|pre|before|without|wo|un)(gad\w*|gd|ce|contrast|agent|enhanced)?"
    r"|native?|plain|false|off|nc|na|n|0|"
)
# Before BIDS had `ce`, the agent was named in `acq`.
_AGENT_IN_ACQ = re.compile(r"(post)?(gad|gado|gadolinium|gd)|postcontrast")
_SCANNER_KEYS = ("Manufacturer", "ManufacturersModelName", "MagneticFieldStrength")
# As DICOM's ImageType and ComplexImageComponent spell them.
_NO_MAGNITUDE = {"P": "phase", "PHASE": "phase", "IMAGINARY": "imaginary"}


def judge_acquisition(scan: Scan) -> Iterator[Finding]:
    """Warn of an unreadable sidecar, an image that is no magnitude, and a contrast agent."""
    try:
        keys = scan.sidecar()
    except UserError as error:
        keys = {}
        yield UNREADABLE_SIDECAR.finding(error=error)
    if part := _other_part(keys):
        yield NO_MAGNITUDE.finding(part=part, entity="phase" if part == "phase" else "imag")
    if evidence := contrast_agent(scan):
        is_anatomy = scan.suffix != "dwi"
        check = CONTRAST_AGENT if is_anatomy else AGENT_IN_DIFFUSION
        yield check.finding(evidence=evidence, is_warning=is_anatomy)


def contrast_agent(scan: Scan) -> str | None:
    """Say what shows that a contrast agent was given, if anything does."""
    with suppress(UserError):
        return _agent_in_name(scan) or _agent_in_sidecar(scan.sidecar())
    return None


def scanner_of(scan: Scan) -> dict[str, Any]:
    """The sidecars' keys that tell scanners apart, but for the serial number."""
    with suppress(UserError):
        return {
            key: value for key, value in scan.files[0].sidecar().items() if key in _SCANNER_KEYS
        }
    return {}


def telling_sidecars(scan: Scan) -> list[Path]:
    """The sidecars that bear on `judge_acquisition`, so that mending one repeats a stage."""
    sidecars = []
    for path in scan.applicable(".json"):
        with suppress(UserError):
            keys = read_json(path, ExitCode.BAD_DATA)
            if keys.keys() & _AGENT_KEYS or _other_part(keys):
                sidecars.append(path)
    return sidecars


def _agent_in_name(scan: Scan) -> str | None:
    agent, kind = (scan.name.entities.get(key, "") for key in ("ce", "acq"))
    if _names_an_agent(agent):
        return f"its name has ce-{agent}"
    return f"its name has acq-{kind}" if _AGENT_IN_ACQ.fullmatch(kind.lower()) else None


def _agent_in_sidecar(keys: Mapping[str, Any]) -> str | None:
    named = (key for key in _AGENT_KEYS if _names_an_agent(keys.get(key)))
    return next((f"its sidecar's {key} is {keys[key]!s:.40}" for key in named), None)


def _names_an_agent(value: Any) -> bool:
    return not _NO_AGENT.fullmatch(re.sub(r"[\W_]", "", str(value or "").lower()))


def _other_part(keys: Mapping[str, Any]) -> str | None:
    kinds = keys.get("ImageType")
    # The first two entries say how the image was made, and there P is "primary".
    words = [*(kinds[2:] if isinstance(kinds, list) else []), keys.get("ComplexImageComponent")]
    if keys.get("Units") == "rad":
        return "phase"
    return next((_NO_MAGNITUDE[word] for word in map(str, words) if word in _NO_MAGNITUDE), None)
