"""The gradient table: its axes, its shells, and the model that it can bear."""

from dataclasses import dataclass

import numpy as np

from bidsapp.methods._findings import UnusableImageError
from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.grid import rotation_of

# Scanners vary b within a shell by a few per cent.
_SHELL_GAP, _SHELL_GAP_SHARE = 80.0, 0.05
_SAME_DIRECTION = np.cos(np.radians(2))
# The tensor describes the signal up to about this b-value.
_TENSOR_B = 1600
# Below the first b-value the signal is too smooth to deconvolve; above the second, mostly noise.
_CSD_B = 700, 5000
# The directions that each harmonic order takes. Order 6 has 28 coefficients, and with fewer
# directions rests on the constraint. The thesis takes the tensor below 20.
_ORDERS = {8: 45, 6: 20, 4: 6}


class NoTensorError(UnusableImageError):
    """The series is not of a kind that determines a tensor. The message says why."""


def bvec_to_world(voxel_to_world: Array) -> Array:
    """FSL's vectors follow the image's axes, with the first negated in a right-handed image."""
    axes = rotation_of(voxel_to_world)
    return np.asarray(axes * (-1, 1, 1) if np.linalg.det(axes) > 0 else axes)


def world_directions(bvecs: Array, voxel_to_world: Array) -> Array:
    """Turn the three rows (3, N) of a bvec file into directions (N, 3) in world RAS."""
    return np.asarray(bvec_to_world(np.asarray(voxel_to_world, float)) @ bvecs).T


@dataclass(frozen=True, eq=False)
class Gradients:
    """`shells` holds each volume's nominal b-value, and 0 for the unweighted ones."""

    bvals: Array
    directions: Array
    shells: Array

    def pick(self, chosen: Mask) -> "Gradients":
        return Gradients(self.bvals[chosen], self.directions[chosen], self.shells[chosen])

    def counts(self) -> dict[int, int]:
        return {int(b): int((self.shells == b).sum()) for b in np.unique(self.shells)}


def group_shells(bvals: Array, directions: Array, b0_threshold: float) -> Gradients:
    weighted = np.flatnonzero(bvals > b0_threshold)
    ascending = weighted[np.argsort(bvals[weighted])]
    gaps = np.diff(bvals[ascending]) > np.maximum(
        _SHELL_GAP, _SHELL_GAP_SHARE * bvals[ascending][1:]
    )
    shells = np.zeros(len(bvals), int)
    for members in np.split(ascending, np.flatnonzero(gaps) + 1) if weighted.size else ():
        shells[members] = round(float(np.median(bvals[members])))
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    units = np.where(shells[:, None] > 0, directions / np.maximum(lengths, 1e-12), 0)
    return Gradients(np.where(shells > 0, bvals, 0.0), units, shells)


def require_tensor(gradients: Gradients) -> None:
    weighted = gradients.directions[gradients.shells > 0]
    if not len(weighted):
        raise NoTensorError(
            "It holds no diffusion-weighted volume with a direction, as in a b=0 or trace series."
        )
    if len(weighted) == len(gradients.shells):
        raise NoTensorError(
            f"It has no unweighted volume: the lowest b-value is {gradients.bvals.min():g}. "
            "If that stands for b=0, raise b0_threshold under [fibres] in the config file."
        )
    if not determines_tensor(weighted):
        raise NoTensorError(
            f"Its {_distinct(weighted)} gradient directions cannot determine a tensor, which takes "
            "six that are spread over the sphere."
        )


def tensor_terms(directions: Array) -> Array:
    """The six products (N, 6) of which a quadratic form is made."""
    rows, columns = np.triu_indices(3)
    return np.asarray(directions[:, rows] * directions[:, columns])


def determines_tensor(directions: Array) -> bool:
    return len(directions) >= 6 and bool(np.linalg.cond(tensor_terms(directions)) < 30)


def tensor_volumes(gradients: Gradients) -> Mask:
    """The low shells, and higher ones only as far as needed."""
    for highest in np.unique(np.maximum(gradients.shells, _TENSOR_B)):
        chosen = gradients.shells <= highest
        weighted = chosen & (gradients.shells > 0)
        if determines_tensor(gradients.directions[weighted]) and (
            gradients.shells[weighted].max() >= _CSD_B[0]
        ):
            break
    return np.asarray(chosen)


def choose_deconvolution(gradients: Gradients, model: str) -> tuple[int, int] | None:
    """The highest harmonic order that a shell bears and the highest such shell, or None."""
    options = [
        (order, shell <= _CSD_B[1], shell)
        for shell in gradients.counts()
        for order, needed in _ORDERS.items()
        if shell and _distinct(gradients.directions[gradients.shells == shell]) >= needed
        if model == "csd" or (model == "auto" and order > 4 and shell >= _CSD_B[0])
    ]
    if not options and model == "csd":
        raise UnusableImageError('No shell has six directions. Set model = "auto" under [fibres].')
    return max(options)[::2] if options else None


def _distinct(directions: Array) -> int:
    repeats = np.triu(np.abs(directions @ directions.T) > _SAME_DIRECTION, 1)
    return int((~repeats.any(axis=0)).sum())
