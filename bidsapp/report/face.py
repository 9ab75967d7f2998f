"""Leave the face out of pictures, since reports get shared."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Grid, Volume, transform_points, upright_grid
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler, sample_points

# The face lies in front of the ears and below the forehead. As shares of the brain's box:
_FROM_THE_BACK, _FROM_BELOW = 0.55, 0.6
# So much stays around the brain, where one checks its outline. The eyes and the skin lie beyond.
_SHOWN_MM = 5.0
_VOXEL_MM, _MARGIN_MM = 2.0, 110.0


@dataclass(frozen=True, eq=False)
class Face:
    """Where a face may be: there `region` is 1."""

    region: Volume

    @classmethod
    def before(cls, brain: Volume, upright: Array) -> "Face":
        """Place the face before a brain mask. `upright` (3, 3) turns row vectors from its world."""
        turn = np.eye(4)
        turn[:3, :3] = upright
        voxels = 2 * np.argwhere(brain.data[::2, ::2, ::2] > 0)
        points_mm = transform_points(turn.T @ brain.grid.voxel_to_world, voxels)
        low_mm, size_mm = points_mm.min(axis=0), np.ptp(points_mm, axis=0)
        grid = upright_grid(points_mm, _VOXEL_MM, _MARGIN_MM)
        inside = Sampler(grid, turn).labels(Volume((brain.data > 0).view(np.uint8), brain.grid)) > 0
        region = (
            (grid.coordinate_mm(1) > low_mm[1] + _FROM_THE_BACK * size_mm[1])
            & (grid.coordinate_mm(2) < low_mm[2] + _FROM_BELOW * size_mm[2])
            & ~dilate(inside, _SHOWN_MM, grid.spacing_mm)
        )
        placed = Grid(grid.shape, turn @ grid.voxel_to_world)
        return cls(Volume(region.astype(np.float32), placed))

    def hidden_in(self, image: Volume) -> Volume:
        """Give the image its darkest value in the face's place."""
        is_face = Sampler(image.grid).linear(self.region) > 0.5
        return Volume(np.where(is_face, image.data.min(), image.data), image.grid)

    def cut_from(self, mesh: Mesh) -> Mesh:
        is_face = sample_points(self.region, mesh.vertices) > 0.5
        return Mesh(mesh.vertices, mesh.faces[~is_face[mesh.faces].any(axis=1)])
