"""What the comparison returns."""

from dataclasses import dataclass

import numpy as np

from bidsapp.checks import Finding
from bidsapp.compute.arrays import Array
from bidsapp.methods.change._visit import MeanAnatomy
from bidsapp.methods.change._volumes import Border, Borders, Volumes
from bidsapp.registration.deformation import Deformation, jacobian_determinant
from bidsapp.volume.grid import Grid, Volume, transform_points
from bidsapp.volume.resample import sample_points


@dataclass(frozen=True, eq=False, kw_only=True)
class VisitFit:
    """How the person's mean brain lies in one scan.

    Attributes
    ----------
    volumes
        Its ``totals_ml`` has "brain", "gm", "wm", "csf", "ventricles" and "hippocampus". Its arrays
        ``region_ml``, ``gm_ml`` and ``wm_ml`` are indexed by aseg number.
    warp
        From the mean space into the scan, in RAS millimetres.
    steady_to_scan : (4, 4) ndarray
        From the mean space into the scan: its pose and the scanner's scale, but no change.
    skull_factor : float or None
        The volume that the skull encloses in this scan, over its mean.
    residual : float
        What the warp leaves unexplained, over the contrast between CSF and WM.
    folded_share : float
        The part of the brain in which the warp folds.
    number : int
        This scan's row in the gains of the borders.
    """

    volumes: Volumes
    warp: Deformation
    steady_to_scan: Array
    skull_factor: float | None
    residual: float
    folded_share: float
    number: int

    def carried_mm(self, points_mm: Array) -> Array:
        """Move points of the mean brain (N, 3) by the change, without the pose and the scale."""
        warp = self.warp
        shift_mm = np.column_stack(
            [sample_points(Volume(along, warp.grid), points_mm) for along in warp.displacement_mm]
        )
        to_steady = np.linalg.inv(self.steady_to_scan) @ warp.affine
        return transform_points(to_steady, points_mm + shift_mm)


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeResult:
    """The person's mean brain, and how each scan differs from it.

    Attributes
    ----------
    fits : list of VisitFit
        In the order of the scans that were given.
    anatomy
        The fused fractions ``gm`` and ``wm`` (X, Y, Z) on its ``grid``, which is upright and has
        voxels of 1 mm.
    regions : (X, Y, Z) ndarray
        FreeSurfer's aseg numbers on that grid.
    template_to_mean : (4, 4) ndarray
        From MNI space into the mean space, in RAS millimetres.
    in_view_share : float
        The part of the brain that every scan shows.
    is_rescaled : bool
        Whether the skull's change in size was taken out, as the scanner's.
    borders, grey_owner
        The boundary shifts, and the nearest grey structure of each voxel. See `gains_at`.
    """

    fits: list[VisitFit]
    anatomy: MeanAnatomy
    regions: Array
    template_to_mean: Array
    in_view_share: float
    is_rescaled: bool
    borders: Borders
    grey_owner: Array
    findings: tuple[Finding, ...]

    def jacobian(self, fit: VisitFit) -> Array:
        """Compute a scan's volume per volume of the mean brain, without the scanner's scale."""
        return steady_jacobian(fit.warp, fit.steady_to_scan, self.anatomy.grid)

    def gains_at(self, border: Border, structure: int) -> tuple[Array, Array]:
        """Pick the part of one of the `borders` that belongs to a grey structure.

        Returns its points (N, 3) in millimetres, and their gains (scans, N) in cubic millimetres.
        """
        grid, belongs = self.anatomy.grid, self.grey_owner.flat[border.voxels] == structure
        voxels = np.column_stack(np.unravel_index(border.voxels[belongs], grid.shape))
        points_mm = transform_points(grid.voxel_to_world, voxels)
        return points_mm, border.gains[:, belongs] * (1000 * grid.voxel_ml)


def steady_jacobian(warp: Deformation, steady_to_scan: Array, grid: Grid) -> Array:
    """Compute the warp's Jacobian determinant on `grid`, over that of the steady affine."""
    displacement_mm = warp.to_fixed(grid).displacement_mm
    assert displacement_mm is not None
    scale = np.float32(np.linalg.det(warp.affine) / np.linalg.det(steady_to_scan))
    return jacobian_determinant(displacement_mm, grid.spacing_mm) * scale
