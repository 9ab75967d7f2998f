"""The picture of an image in the profiles stage."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from bidsapp.compute.arrays import Array
from bidsapp.methods.profiles import Layers
from bidsapp.report.shading import draw_surfaces
from bidsapp.stages.cortex.figures import both_sides, with_wall


def draw_profile(
    layers: Mapping[str, Layers],
    profiles: Mapping[str, Array],
    shares: Sequence[float],
    upright: Array,
) -> bytes:
    """Draw an image's middle depth on the cortex, as WebP. `upright` turns row vectors."""
    middle = {hemi: values[len(shares) // 2] for hemi, values in profiles.items()}
    known = np.concatenate([values[np.isfinite(values)] for values in middle.values()])
    span = np.quantile(known, (0.02, 0.98)) if known.size else (0, 1)
    scale = ScalarMappable(Normalize(*span), "viridis")
    colours = {
        hemi: with_wall(scale.to_rgba(values), np.isfinite(values))
        for hemi, values in middle.items()
    }
    meshes = {
        hemi: side.halfway.moved_to(side.halfway.vertices @ upright)
        for hemi, side in layers.items()
    }
    label = f"At {100 * shares[len(shares) // 2]:.0f} % of the cortex's volume"
    return draw_surfaces(both_sides(meshes, colours), 4, (scale, label))
