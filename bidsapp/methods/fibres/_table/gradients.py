"""The gradient table: its axes, its shells, and whether it determines a tensor."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.checks.fibres import BVEC_NOT_UNIT
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._errors import UnusableImageError
from bidsapp.volume.grid import rotation_of

# Scanners vary b within a shell by a few per cent.
_SHELL_GAP = 80.0
_SHELL_GAP_SHARE = 0.05
_SAME_DIRECTION = np.cos(np.radians(2))
# In s/mm². A volume up to this may stand for b=0, if the highest shell is thrice as high.
SMALL_B = 300
# A vector that is shorter than this is a rounded zero.
LEAST_LENGTH = 1e-3


class NoTensorError(UnusableImageError):
    """The series is not of a kind that determines a tensor. The message says why."""


def bvec_to_world(voxel_to_world: Array) -> Array:
    """Return the matrix (3, 3) that takes a bvec file's vectors into the world.

    FSL's vectors follow the image's axes, with the first negated in a right-handed image.
    """
    axes = rotation_of(voxel_to_world)
    return np.asarray(axes * (-1, 1, 1) if np.linalg.det(axes) > 0 else axes)


def world_directions(bvecs: Array, voxel_to_world: Array) -> Array:
    """Turn the rows of a bvec file into directions in the world.

    Parameters
    ----------
    bvecs : (3, N) ndarray
        In FSL's convention, which BIDS follows.
    voxel_to_world : (4, 4) ndarray
        The series' affine.

    Returns
    -------
    (N, 3) ndarray
        In world RAS, as long as in the file.
    """
    return np.asarray(bvec_to_world(np.asarray(voxel_to_world, float)) @ bvecs).T


@dataclass(frozen=True, eq=False)
class Gradients:
    """A gradient table in shells, with unit directions in the world.

    `shells` holds each volume's nominal b-value, and 0 for the unweighted ones.

    Those keep a small b-value and its direction, where a series has nothing lower. If the stored
    vectors were no unit vectors, `scaled` is the table with b times their squared length.
    """

    bvals: Array
    directions: Array
    shells: Array
    scaled: "Gradients | None" = None

    def pick(self, chosen: Mask) -> "Gradients":
        return Gradients(self.bvals[chosen], self.directions[chosen], self.shells[chosen])

    def with_unweighted(self, chosen: Mask, mislabelled: Mask) -> "Gradients":
        """Move the `chosen` volumes to the unweighted shell, and give the `mislabelled` b=0."""
        kept = ~mislabelled
        return Gradients(self.bvals * kept, self.directions * kept[:, None], self.shells * ~chosen)

    def counts(self) -> dict[int, int]:
        return {int(b): int((self.shells == b).sum()) for b in np.unique(self.shells)}


def checked_gradients(bvals: Array, directions: Array, b0_threshold: float) -> Gradients:
    """Group the table in shells. Raise NoTensorError if it alone shows that there is no tensor."""
    bvals = np.asarray(bvals, float)
    if not (np.isfinite(bvals) & (bvals >= 0)).all():
        raise ValueError("bvals must be finite and not negative.")
    directions = np.where(np.isfinite(directions).all(axis=1, keepdims=True), directions, 0.0)
    table = group_shells(bvals, directions, b0_threshold)
    lengths = np.linalg.norm(directions, axis=1)
    if (np.abs(lengths - 1)[table.directions.any(axis=1)] > BVEC_NOT_UNIT.high).any():
        squares = np.where(lengths > LEAST_LENGTH, lengths**2, 1)
        table = replace(table, scaled=group_shells(bvals * squares, directions, b0_threshold))
    try:
        require_tensor(table)
    except NoTensorError:
        # The unweighted volumes may be those with the shortest vectors.
        if table.scaled is None:
            raise
        require_tensor(table.scaled)
    return table


def group_shells(bvals: Array, directions: Array, b0_threshold: float) -> Gradients:
    """Group b-values that lie close together, and make the directions unit vectors."""
    weighted = np.flatnonzero(bvals > b0_threshold)
    ascending = weighted[np.argsort(bvals[weighted])]
    gaps = np.diff(bvals[ascending]) > np.maximum(
        _SHELL_GAP, _SHELL_GAP_SHARE * bvals[ascending][1:]
    )
    shells = np.zeros(len(bvals), int)
    for members in np.split(ascending, np.flatnonzero(gaps) + 1) if weighted.size else ():
        shells[members] = max(round(float(np.median(bvals[members]))), 1)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    is_directed = (shells[:, None] > 0) & (lengths > LEAST_LENGTH)
    units = np.where(is_directed, directions / np.maximum(lengths, LEAST_LENGTH), 0)
    return Gradients(np.where(shells > 0, bvals, 0.0), units, shells)


def possibly_unweighted(gradients: Gradients) -> Mask:
    """The volumes whose entry in the table is one that converters give to unweighted ones."""
    shells, directed = gradients.shells, gradients.directions.any(axis=1)
    small_b = min(SMALL_B, shells[directed].max(initial=0) / 3)
    is_lowest = shells == shells[directed].min(initial=SMALL_B)
    has_shell_b = np.isin(shells, shells[directed])
    return np.asarray(
        np.where(directed, is_lowest & (shells <= small_b), has_shell_b | (shells <= small_b))
    )


def require_tensor(gradients: Gradients) -> None:
    """Raise NoTensorError if the table alone, without the signal, rules out a tensor."""
    weighted = gradients.directions[gradients.directions.any(axis=1) & (gradients.shells > 0)]
    if not len(weighted):
        raise NoTensorError(
            "It holds no diffusion-weighted volume with a direction, as in a b=0 or trace series."
        )
    if not possibly_unweighted(gradients).any():
        raise no_unweighted_volume(gradients)
    if not determines_tensor(weighted):
        raise NoTensorError(
            f"Its {count_distinct(weighted)} gradient directions cannot determine a tensor, which "
            "takes six that are spread over the sphere."
        )


def no_unweighted_volume(gradients: Gradients) -> NoTensorError:
    """Make the error for a series without b=0."""
    return NoTensorError(
        f"It has no unweighted volume: the lowest b-value is {gradients.bvals.min():g}. "
        "If another file holds one, join the two series and their tables."
    )


def tensor_terms(directions: Array) -> Array:
    """The six products (N, 6) of which a quadratic form is made."""
    rows, columns = np.triu_indices(3)
    return np.asarray(directions[:, rows] * directions[:, columns])


def determines_tensor(directions: Array) -> bool:
    """Tell whether the directions (N, 3) give a well-conditioned tensor fit."""
    return len(directions) >= 6 and bool(np.linalg.cond(tensor_terms(directions)) < 30)


def count_distinct(directions: Array) -> int:
    """Count the axes among the directions (N, 3) that lie over 2° apart."""
    repeats = np.triu(np.abs(directions @ directions.T) > _SAME_DIRECTION, 1)
    return int((~repeats.any(axis=0)).sum())
