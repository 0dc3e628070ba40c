"""The slices of the first halves on each rank."""

from typing import NamedTuple

import numpy as np

from hpctrg.first_tensor.factors import FactoredSite, SiteFactor
from hpctrg.platform.machine import Machine
from hpctrg.tensors import Diagonal, Leg, Tensor

#: More blocks in a half than this cost more in overhead than they save in flops.
MOST_BLOCKS = 1300


class FirstSite(NamedTuple):
    #: Forward and backward, or the forward half alone if the mirror symmetry is in use.
    halves: list[Tensor]
    weights: Diagonal
    log_scale: float


def block_modulus(site: FactoredSite, dim: int) -> int:
    """The order of the largest subgroup of the symmetry whose blocks pay."""
    modulus = site.forward.legs[0].modulus
    return max(
        n for n in range(1, min(modulus, 36) + 1) if not modulus % n and n**dim <= MOST_BLOCKS
    )


def build(site: FactoredSite, machine: Machine, modulus: int, mirror: bool) -> FirstSite:
    """Each rank makes only its slice, along the last axis, with charges taken modulo `modulus`."""
    halves = [site.forward] if mirror and site.backward is None else [site.forward, site.other]
    inner, order = _regrouped(site.forward.legs[-1], modulus)
    weights = Diagonal(inner, site.weights.values[order])
    return FirstSite([_slices(half, machine, modulus) for half in halves], weights, site.log_scale)


def _regrouped(leg: Leg, modulus: int) -> tuple[Leg, np.ndarray]:
    return Leg.sorting(leg.charges, leg.flow, modulus)


def _slices(half: SiteFactor, machine: Machine, modulus: int) -> Tensor:
    legs, orders = zip(*(_regrouped(leg, modulus) for leg in half.legs), strict=True)
    axis = len(legs) - 2
    others = [n for n in range(len(legs)) if n != axis]

    def slab(state: int) -> np.ndarray:
        state = orders[axis][state]
        total = half.legs[axis].flow * half.legs[axis].charges[state] - half.charge
        for n in others:
            total = np.add.outer(total, half.legs[n].flow * half.legs[n].charges)
        allowed = np.where(total % half.legs[0].modulus, 0, half.slab(state))
        return allowed[np.ix_(*(orders[n] for n in others))]

    dtype = machine.dtype(half.is_complex)
    return Tensor.from_slabs(machine, legs, dtype, slab, axis, half.charge)
