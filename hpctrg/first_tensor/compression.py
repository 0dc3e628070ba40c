"""Cut a first tensor down to the bond dimension before any of its elements are made.

Each truncation is weighed by a cell of two sites: a leg by the sites on its two ends, and the inner
line by the neighbours along the axis that is doubled first. With `sight`, the other legs
are weighed by what it gives for the site.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from hpctrg.first_tensor.factors import FactoredSite, SiteFactor
from hpctrg.platform.cuts import Cuts
from hpctrg.platform.machine import Machine
from hpctrg.tensors import Tensor
from hpctrg.tensors.bonds import Lines, best_bonds
from hpctrg.tensors.decompositions import roots


class Compressed(NamedTuple):
    pure: FactoredSite
    impurities: dict[str, FactoredSite]
    #: The largest weight that one truncation of the pure site dropped.
    discarded: float
    #: The share of the pure site that did not cancel when axes of length 1 were closed.
    surviving: float = 1.0
    #: For the loop correction, the estimate of the pure site before anything was cut.
    uncut: list[float] | str | None = None
    cuts: Cuts | None = None


class Limits(NamedTuple):
    bond_dim: int
    inner: int
    #: The axis that is doubled first.
    along: int


#: For some axes, the matrices through which a truncation sees the forward and the backward leg.
Weights = dict[int, tuple[Tensor, Tensor]]


def compress(
    pure: FactoredSite,
    impurities: Mapping[str, FactoredSite],
    limits: Limits,
    host: Machine,
    sight: Callable[[FactoredSite], Weights] | None = None,
) -> Compressed:
    (bond_dim, inner, along), dim = limits, len(pure.forward.legs) - 1
    too_large = [axis for axis in range(dim) if pure.forward.legs[axis].dim > bond_dim]
    sites, discarded = [pure, *impurities.values()], 0.0
    seen = sight(pure) if sight and too_large else {}
    others = _inner_roots(_projected_all(pure, seen), host) if too_large else []
    for axis in too_large:
        weighted = _projected_all(pure, {n: pair for n, pair in seen.items() if n != axis})
        grams = [half.gram(axis, host) for half in _attached(weighted, others)]
        (bond,) = best_bonds([_lines(grams)], bond_dim)
        sites = [_projected(site, axis, *bond.divided(0.5)) for site in sites]
        discarded = max(discarded, bond.discarded)
    seen = {}
    if any(site.forward.legs[-1].dim > inner for site in sites):
        seen = (sight and sight(sites[0])) or {along: _neighbours(sites[0], along, host)}
    narrowed = [_narrow_inner(site, seen, inner, host) for site in sites]
    found = dict(zip(impurities, (site for site, _ in narrowed[1:]), strict=True))
    return Compressed(narrowed[0][0], found, max(discarded, narrowed[0][1]))


def _distinct(site: FactoredSite) -> list[SiteFactor]:
    return [site.forward, site.backward] if site.backward else [site.forward]


def _inner_roots(site: FactoredSite, host: Machine) -> list[Tensor]:
    """For each half, what stands for the other on the inner line."""
    found = roots([half.gram(len(half.legs) - 1, host) for half in _distinct(site)])
    others = found[::-1] if site.backward else [found[0].conj()]
    return [root.scaled(0, site.weights) for root in others]


def _attached(site: FactoredSite, others: list[Tensor]) -> list[SiteFactor]:
    """Each half with the other attached, so that its Gram matrices are those of the site."""
    pairs = zip(_distinct(site), others, strict=True)
    return [half.projected(len(half.legs) - 1, root) for half, root in pairs]


def _neighbours(site: FactoredSite, along: int, host: Machine) -> tuple[Tensor, Tensor]:
    found = roots([half.gram(along, host) for half in _attached(site, _inner_roots(site, host))])
    return found[1] if site.backward else found[0].conj(), found[0]


def _lines(grams: list[Tensor]) -> Lines:
    found = roots(grams)
    return Lines(found[0], found[1] if len(found) > 1 else None)


def _projected(site: FactoredSite, axis: int, m: Tensor, n: Tensor) -> FactoredSite:
    backward = site.backward and site.backward.projected(axis, n)
    return site._replace(forward=site.forward.projected(axis, m), backward=backward)


def _projected_all(site: FactoredSite, weights: Weights) -> FactoredSite:
    for axis, pair in weights.items():
        site = _projected(site, axis, *pair)
    return site


def _narrow_inner(
    site: FactoredSite, seen: Weights, keep: int, host: Machine
) -> tuple[FactoredSite, float]:
    axis = len(site.forward.legs) - 1
    if site.forward.legs[axis].dim <= min(keep, 16):
        return site, 0.0
    for weights in ({}, seen):
        halves = _distinct(_projected_all(site, weights))
        lines = _lines([half.gram(axis, host) for half in halves])
        (bond,) = best_bonds([lines._replace(weights=[site.weights])], keep)
        if bond.discarded < 1e-24 or not seen:  # else cut again, with the weights
            break
    narrowed = _projected(site, axis, *bond.divided(0.5))
    return narrowed._replace(weights=bond.s.map(np.sign)), bond.discarded
