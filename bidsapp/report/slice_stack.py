"""A whole scan as two pictures, from which the report's script cuts any slice."""

import io
import math
from typing import Any

import numpy as np
from PIL import Image

from bidsapp.compute.arrays import Array
from bidsapp.report.slices import View
from bidsapp.volume.grid import Grid, Volume, translation
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler

# The label map keeps so many steps for each tissue, which places a contour within a voxel.
_STEPS = 4
# Around the brain: enough for the skull, and too little to rebuild a face from a shared report.
_SHOWN_MM = 10.0


def draw_stack(
    anatomy: Volume, label: Volume, window: tuple[float, float], view: View
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Draw sheets of axial slices of 1 mm as WebP, with their layout. `label` runs from 0 to 3."""
    shape = tuple(int(size) for size in view.high_mm - view.low_mm)
    sampler = Sampler(Grid(shape, translation(view.low_mm)), view.to_world)
    grey = (sampler.linear(anatomy, window[0]) - window[0]) / (window[1] - window[0])
    labels = sampler.linear(label)
    grey *= dilate(labels > 0.5, _SHOWN_MM, np.ones(3))
    columns = math.ceil(math.sqrt(shape[2]))
    pictures = {
        "stack": _sheet(255 * grey.clip(0, 1), columns, quality=85),
        "stacklabels": _sheet(_STEPS * labels, columns, lossless=True, quality=0),
    }
    to_voxel = np.linalg.inv(view.to_world @ sampler.target.voxel_to_world)
    layout = {"shape": shape, "columns": columns, "steps": _STEPS}
    return pictures, layout | {"world_to_voxel": to_voxel[:3].round(4).tolist()}


def _sheet(values: Array, columns: int, **options: Any) -> bytes:
    nx, ny, nz = values.shape
    slices = np.pad(values.round().astype(np.uint8).T, ((0, -nz % columns), (0, 0), (0, 0)))
    rows = slices.reshape(-1, columns, ny, nx).swapaxes(1, 2).reshape(-1, columns * nx)
    buffer = io.BytesIO()
    Image.fromarray(rows).save(buffer, "webp", method=1, **options)
    return buffer.getvalue()
