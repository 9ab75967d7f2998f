"""What OME-Zarr's attributes say of an image: its axes, and the size and place of its pixels.

The format is described at https://ngff.openmicroscopy.org.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.microscopy.stored_image import RefusedImageError

# Versions before 0.3 name no axes, and always have these.
_FIXED_AXES = "tczyx"
_BY_TYPE = {"time": "t", "channel": "c"}


def read_axes(scales: Mapping[str, Any], dimensions: int) -> dict[str, Any]:
    """Give each axis's unit by its role: t, c, z, y, x, or else its name. `scales` is an entry of
    "multiscales".

    Names are free, so the type decides. Axes in space are z, y and x in this order, unless two of
    them are called y and x.
    """
    # Version 0.3 lists only names, and 0.6 lists the axes by coordinate system.
    listed = (scales.get("coordinateSystems") or [scales])[0].get("axes", _FIXED_AXES)
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
    names = [str(axis.get("name")) for axis in axes]
    roles = [_BY_TYPE.get(axis.get("type", ""), names[n].lower()) for n, axis in enumerate(axes)]
    in_space = [n for n, axis in enumerate(axes) if axis.get("type") == "space"]
    is_named = {"y", "x"} <= set(roles)
    for n, role in zip(reversed(in_space), "xyz", strict=False):
        if not is_named:
            roles[n] = role
        elif roles[n] not in ("y", "x"):
            roles[n] = "z"
    if len(roles) != dimensions or len(set(roles)) < len(roles) or not {"y", "x"} <= set(roles):
        raise RefusedImageError(
            f'has the "axes" {names} for {dimensions} dimensions. OME-Zarr needs one for each, '
            'and two or three of the type "space". Export it again'
        )
    return {role: axis.get("unit") for role, axis in zip(roles, axes, strict=True)}


def read_placement(scales: Mapping[str, Any], count: int) -> tuple[Array, Array]:
    """Give the finest level's scale and translation along its `count` axes, in their units."""
    scale, translation = np.ones(count), np.zeros(count)
    for step in (*_steps(scales["datasets"][0]), *_steps(scales)):
        if step.get("type") == "scale":
            factors = _vector(step, "scale", count)
            scale, translation = scale * factors, translation * factors
        elif step.get("type") == "translation":
            translation = translation + _vector(step, "translation", count)
    return scale, translation


def _steps(holder: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """List the transformations in their order. From version 0.6 they may lie in a sequence."""
    listed = holder.get("coordinateTransformations") or holder.get("transformations") or []
    return [step for entry in listed for step in (entry, *_steps(entry))]


def _vector(step: Mapping[str, Any], key: str, count: int) -> Array:
    """Check a transformation's numbers. Those that lie in a file of their own are NaN."""
    values = step.get(key)
    if values is None and "path" in step:
        return np.full(count, np.nan)
    is_numbers = isinstance(values, list) and all(type(value) in (int, float) for value in values)
    if not is_numbers or len(step[key]) != count:
        raise RefusedImageError(
            f'has the "{key}" {values!r:.80} under "coordinateTransformations", but OME-Zarr '
            f"needs one number for each of its {count} axes. Correct it, or export it again"
        )
    return np.array(values, float)
