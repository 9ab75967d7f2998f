"""Where a NIfTI header places its image, and whether the header agrees with itself."""

from collections.abc import Iterator
from dataclasses import dataclass

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError

from bidsapp.checks.mri_files import (
    AXES_CONFLICT,
    CONVERTED_UNITS,
    FORM_CONFLICT,
    HANDEDNESS_CONFLICT,
    INVALID_SFORM,
    NEGATIVE_VOXEL_SIZE,
    SHEARED_VOXELS,
    VOXEL_SIZE_CONFLICT,
)
from bidsapp.compute.arrays import Array
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding
from bidsapp.volume.grid import rotation_of

# By NIfTI's codes. Many converters leave the unit unset, and mean millimetres.
_UNITS = {1: ("metres", 1000.0), 3: ("micrometres", 0.001)}
_FORM_CODES = range(1, 6)
# Wider than MRI's range, and narrower than a unit that is wrong by a factor of 1,000.
_SMALLEST_VOXEL_MM = 0.01
_LARGEST_VOXEL_MM = 50.0
# Further out, single precision no longer holds a position to a hundredth of a millimetre.
_FURTHEST_ORIGIN_MM = 1e5
# A voxel with less than this share of a square one's volume has collapsed.
_FLATTEST_VOXEL = 0.1


@dataclass(frozen=True, eq=False)
class Frame:
    """What an output header needs in order to lie exactly on an image."""

    voxel_to_world: Array
    code: int
    voxel_size_mm: tuple[float, ...]


def choose_frame(scan: Scan, header: nib.Nifti1Header) -> tuple[Frame, list[Finding]]:
    """Choose a valid sform, else the qform. `header` is as stored, before nibabel mends it."""
    unit, unit_mm = _UNITS.get(int(header["xyzt_units"]) % 8, ("millimetres", 1.0))
    with np.errstate(all="ignore"):
        forms = _valid_forms(header, unit_mm)
        stated_mm = header["pixdim"][1:4].astype(float) * unit_mm
    if not forms:
        raise UserError(
            f"{scan.relative} does not say how it lies in the scanner: its sform and qform are "
            "both unset, singular or without a voxel size, so left cannot be told from right. "
            "Convert it again.",
            ExitCode.BAD_DATA,
        )
    name, affine = next(iter(forms.items()))
    sizes_mm = _edges(affine)
    _require_a_scanners_scale(scan, affine, unit)

    with np.errstate(all="ignore"):
        findings = [*_size_conflict(affine, np.abs(stated_mm)), *_shear(affine)]
    if name == "qform":
        findings += _doubts_of_the_qform(header)
    elif "qform" in forms:
        findings += _form_conflict(affine, forms["qform"])
    if unit_mm != 1:
        findings.append(CONVERTED_UNITS.finding(unit=unit))
    exact_mm = stated_mm if np.allclose(stated_mm, sizes_mm, rtol=1e-4) else sizes_mm
    return Frame(affine, int(header[f"{name}_code"]), tuple(exact_mm)), findings


def _valid_forms(header: nib.Nifti1Header, unit_mm: float) -> dict[str, Array]:
    """The header's usable affines in millimetres, the sform first."""
    header, forms = header.copy(), {}
    # By the standard, only the sign of the first entry counts. nibabel takes all but -1 for 1.
    pixdim = header["pixdim"]
    header["pixdim"] = [-1 if pixdim[0] < 0 else 1, *np.abs(pixdim[1:])]
    for name in ("sform", "qform"):
        if int(header[f"{name}_code"]) not in _FORM_CODES:
            continue
        try:
            affine = np.diag([unit_mm, unit_mm, unit_mm, 1.0]) @ getattr(header, f"get_{name}")()
        except (ValueError, HeaderDataError):  # an impossible quaternion
            continue
        squareness = abs(np.linalg.det(affine[:3, :3] / _edges(affine)))
        if np.isfinite(affine).all() and squareness > _FLATTEST_VOXEL:
            forms[name] = affine
    return forms


def _require_a_scanners_scale(scan: Scan, affine: Array, unit: str) -> None:
    sizes_mm, origin_mm = _edges(affine), np.abs(affine[:3, 3]).max()
    if sizes_mm.min() < _SMALLEST_VOXEL_MM or sizes_mm.max() > _LARGEST_VOXEL_MM:
        problem = f"has voxels of {_listed(sizes_mm)} mm"
    elif origin_mm > _FURTHEST_ORIGIN_MM:
        problem = f"lies {origin_mm / 1000:.3g} m from the scanner's centre"
    else:
        return
    raise UserError(
        f"{scan.relative} {problem}, if its header's lengths are {unit}. No MRI scan does. "
        "Correct the header's unit (xyzt_units) or its lengths, or convert it again.",
        ExitCode.BAD_DATA,
    )


def _size_conflict(affine: Array, stated_mm: Array) -> Iterator[Finding]:
    """Compare the affine's voxel sizes with pixdim's, which are also the qform's."""
    sizes_mm = _edges(affine)
    stated_mm = np.where(np.isfinite(stated_mm) & (stated_mm > 0), stated_mm, sizes_mm)
    # In a sheared stack, pixdim may hold the distance between the planes instead of the edge.
    apart_mm = 1 / np.linalg.norm(np.linalg.inv(affine[:3, :3]), axis=1)
    errors = np.minimum(np.abs(stated_mm / sizes_mm - 1), np.abs(stated_mm / apart_mm - 1))
    if VOXEL_SIZE_CONFLICT.fails(errors.max()):
        change = np.prod(stated_mm) / abs(np.linalg.det(affine)) - 1
        yield VOXEL_SIZE_CONFLICT.finding(
            sform=_listed(sizes_mm), pixdim=_listed(stated_mm), change=change
        )


def _shear(affine: Array) -> Iterator[Finding]:
    axes = affine[:3, :3] / _edges(affine)
    degrees = float(np.degrees(np.arcsin(np.abs(axes.T @ axes - np.eye(3)).max())))
    yield from SHEARED_VOXELS.test(degrees)


def _doubts_of_the_qform(header: nib.Nifti1Header) -> Iterator[Finding]:
    if header["sform_code"]:
        yield INVALID_SFORM.finding()
    if (header["pixdim"][1:4] < 0).any():
        yield NEGATIVE_VOXEL_SIZE.finding()


def _form_conflict(sform: Array, qform: Array) -> Iterator[Finding]:
    turn = rotation_of(sform) @ rotation_of(qform).T
    degrees = np.degrees(np.arccos(np.clip((np.trace(turn) - 1) / 2, -1, 1)))
    if np.linalg.det(turn) < 0:
        yield HANDEDNESS_CONFLICT.finding()
    elif AXES_CONFLICT.fails(degrees):
        yield AXES_CONFLICT.finding(degrees)
    elif not np.allclose(qform, sform, atol=0.01):
        yield FORM_CONFLICT.finding()


def _edges(affine: Array) -> Array:
    return np.asarray(np.linalg.norm(affine[:3, :3], axis=0))


def _listed(sizes: Array) -> str:
    return " x ".join(f"{size:.4g}" for size in sizes)
