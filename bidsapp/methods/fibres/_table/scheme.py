"""The model that a gradient table can bear, judged by its design matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.fibres import FORCED_SCHEME, NOISY_TENSOR, UNFIT_SCHEME, WEAK_WEIGHTING
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.fibres._models.harmonics import degrees_up_to, harmonics
from bidsapp.methods.fibres._table.gradients import (
    Gradients,
    count_distinct,
    determines_tensor,
    tensor_terms,
)

# The tensor describes the signal up to about this b-value.
_TENSOR_B = 1600
# Below this, the signal is too smooth to deconvolve by itself.
_LEAST_CSD_B = 700
# The directions that each harmonic order takes. Order 6 has 28 coefficients, and with fewer
# directions rests on the constraint. The thesis takes the tensor below 20.
_ORDERS = {8: 45, 6: 20, 4: 6}
# The constraint makes up for gaps in the highest order, but the lower ones must be measured.
# Evenly spread directions have a condition number of 1 to 2 there.
_MOST_CONDITION = 5.0
# Order 4 must be measured itself, or it would say no more than the tensor.
_STEADY_CONDITION = 20.0
# Any order is smoothed until its condition number is as low, by the least of these weights.
_SMOOTHINGS = (0.0, *np.geomspace(1e-7, 1e-1, 25))
# The standard deviation of a shell's b-values over their mean. More would pass for anisotropy.
_MOST_B_SPREAD = 0.04
# In s/mm². In a low shell, this standard deviation does no harm.
_HARMLESS_B = 20.0


class Deconvolution(NamedTuple):
    """The settings of a deconvolution.

    `shells` are the b-values that it uses, and `smoothing` the Laplace-Beltrami weight.
    """

    order: int
    shells: tuple[int, ...]
    smoothing: float


def tensor_volumes(gradients: Gradients) -> Mask:
    """Choose the tensor's volumes: the low shells, and higher ones only as far as needed."""
    for highest in np.unique(np.maximum(gradients.shells, _TENSOR_B)):
        chosen = gradients.shells <= highest
        weighted = chosen & (gradients.shells > 0)
        if determines_tensor(gradients.directions[weighted]) and (
            gradients.shells[weighted].max() >= _LEAST_CSD_B
        ):
            break
    return np.asarray(chosen)


def choose_deconvolution(gradients: Gradients, model: str) -> Deconvolution | None:
    """The highest harmonic order that the shells bear together, or None."""
    orders = _orders_by_count(gradients, model)
    if not orders and model == "csd":
        raise UnusableImageError('No shell has six directions. Set model = "auto" under [fibres].')
    fit = [order for order in orders if not _flaw(gradients, model, order)]
    if not fit and model != "csd":
        return None
    order, shells = fit[0] if fit else min(_ORDERS), _true_shells(gradients)
    directions = _telling_directions(gradients, model, shells)
    if not len(directions):
        shells, directions = _weighted_shells(gradients), gradients.directions[gradients.shells > 0]
    steady = (
        w for w in _SMOOTHINGS if harmonic_condition(directions, order, w) <= _STEADY_CONDITION
    )
    return Deconvolution(order, shells, float(next(steady, _SMOOTHINGS[-1])))


def judge_scheme(gradients: Gradients, model: str) -> Iterator[Finding]:
    """Yield the findings on how well the table suits the model."""
    orders, chosen = _orders_by_count(gradients, model), choose_deconvolution(gradients, model)
    if chosen and (flaw := _flaw(gradients, model, chosen.order)):
        yield FORCED_SCHEME.finding(flaw=flaw)
    elif orders and (not chosen or chosen.order < orders[0]):
        used = f"Order {chosen.order}" if chosen else "The tensor"
        flaw = _flaw(gradients, model, orders[0])
        is_blunt = not chosen or chosen.order == min(_ORDERS)
        effect = " Crossings may not show." * is_blunt
        yield UNFIT_SCHEME.finding(flaw=flaw, used=used, effect=effect, is_warning=is_blunt)
    weighted = gradients.pick(tensor_volumes(gradients) & (gradients.shells > 0))
    yield from NOISY_TENSOR.test(np.linalg.cond(tensor_terms(weighted.directions)))
    yield from WEAK_WEIGHTING.test(weighted.bvals.max())


def harmonic_condition(directions: Array, order: int, smoothing: float = 0.0) -> float:
    """The condition number of the even spherical harmonics up to an order, at unit vectors."""
    basis, degrees = harmonics(directions, order), degrees_up_to(order)
    squares = np.linalg.eigvalsh(
        basis.T @ basis + np.diag(smoothing * (degrees * (degrees + 1)) ** 2)
    )
    return float(np.sqrt(squares[-1] / max(squares[0], 1e-12)))


def _weighted_shells(gradients: Gradients) -> tuple[int, ...]:
    return tuple(filter(None, gradients.counts()))


def _true_shells(gradients: Gradients) -> tuple[int, ...]:
    """Return the shells whose volumes share one response."""
    bvals = {b: gradients.bvals[gradients.shells == b] for b in _weighted_shells(gradients)}
    return tuple(
        b
        for b, members in bvals.items()
        if members.std() <= max(_MOST_B_SPREAD * members.mean(), _HARMLESS_B)
    )


def _telling_directions(gradients: Gradients, model: str, shells: tuple[int, ...]) -> Array:
    is_sharp = gradients.shells >= (0 if model == "csd" else _LEAST_CSD_B)
    return np.asarray(gradients.directions[np.isin(gradients.shells, shells) & is_sharp])


def _orders_by_count(gradients: Gradients, model: str) -> list[int]:
    """The orders for which there are enough directions, from the highest down."""
    count = count_distinct(_telling_directions(gradients, model, _weighted_shells(gradients)))
    if model == "tensor" or (model == "auto" and count < _ORDERS[6]):
        return []
    return [order for order, needed in _ORDERS.items() if count >= needed]


def _flaw(gradients: Gradients, model: str, order: int) -> str:
    """Why the shells cannot be deconvolved at an order, or nothing."""
    shells = _true_shells(gradients)
    directions = _telling_directions(gradients, model, shells)
    if count_distinct(directions) < _ORDERS[order]:
        stray = gradients.bvals[~np.isin(gradients.shells, (0, *shells))]
        return (
            f"The b-values from {stray.min():g} to {stray.max():g} form no shell, which a "
            "deconvolution needs."
        )
    if harmonic_condition(directions, order - 2) > _MOST_CONDITION or (
        order == min(_ORDERS) and harmonic_condition(directions, order) > _STEADY_CONDITION
    ):
        return (
            f"The {len(directions)} directions are spread too unevenly for a deconvolution of "
            f"order {order}."
        )
    return ""
