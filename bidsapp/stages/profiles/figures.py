"""The picture of an image in the profiles stage."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from bidsapp.compute.arrays import Array
from bidsapp.methods.profiles import Ribbon
from bidsapp.report.shading import draw_surfaces
from bidsapp.stages.cortex.figures import WALL_GREY, both_sides


def draw_profile(
    ribbons: Mapping[str, Ribbon],
    profiles: Mapping[str, Array],
    shares: Sequence[float],
    upright: Array,
) -> bytes:
    """Its middle depth on the cortex, as WebP. `upright` turns row vectors."""
    middle = {hemi: values[len(shares) // 2] for hemi, values in profiles.items()}
    known = np.concatenate([one[np.isfinite(one)] for one in middle.values()])
    span = np.quantile(known, (0.02, 0.98)) if known.size else (0, 1)
    scale = ScalarMappable(Normalize(*span), "viridis")
    colours = {
        hemi: np.where(np.isfinite(one)[:, None], scale.to_rgba(one)[:, :3], WALL_GREY)
        for hemi, one in middle.items()
    }
    meshes = {x: one.halfway.moved_to(one.halfway.vertices @ upright) for x, one in ribbons.items()}
    label = f"At {100 * shares[len(shares) // 2]:.0f} % of the cortex's volume"
    return draw_surfaces(both_sides(meshes, colours), 4, (scale, label))
