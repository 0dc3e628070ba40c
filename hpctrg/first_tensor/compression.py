"""Cut a first tensor down to the bond dimension before any of its elements are made.

Each truncation is weighed by a cell of two sites: a leg by the sites on its two ends, and the inner
line by the neighbours along the axis that is doubled first.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpctrg.first_tensor.factors import FactoredSite, SiteFactor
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


def compress(
    pure: FactoredSite,
    impurities: Mapping[str, FactoredSite],
    bond_dim: int,
    inner: int,
    along: int,
) -> Compressed:
    host, dim = Machine.host(), len(pure.forward.legs) - 1
    too_large = [axis for axis in range(dim) if pure.forward.legs[axis].dim > bond_dim]
    halves, discarded = _site_halves(pure, host) if too_large else [], 0.0
    sites = [pure, *impurities.values()]
    for axis in too_large:
        (bond,) = best_bonds([_lines([half.gram(axis, host) for half in halves])], bond_dim)
        sites = [_projected(site, axis, *bond.divided(0.5)) for site in sites]
        discarded = max(discarded, bond.discarded)
    # The environment of the inner line, as the roots that stand for the two neighbours.
    wanted = any(site.forward.legs[-1].dim > inner for site in sites)
    neighbours = _neighbours(sites[0], along, host) if wanted else None
    narrowed = [_narrow_inner(site, neighbours, along, inner, host) for site in sites]
    found = dict(zip(impurities, (site for site, _ in narrowed[1:]), strict=True))
    return Compressed(narrowed[0][0], found, max(discarded, narrowed[0][1]))


def _distinct(site: FactoredSite) -> list[SiteFactor]:
    return [site.forward, site.backward] if site.backward else [site.forward]


def _site_halves(site: FactoredSite, host: Machine) -> list[SiteFactor]:
    """Each half with the other attached, so that its Gram matrices are those of the site."""
    inner = len(site.forward.legs) - 1
    found = roots([half.gram(inner, host) for half in _distinct(site)])
    others = found[::-1] if site.backward else [found[0].conj()]
    return [
        half.projected(inner, root.scaled(0, site.weights))
        for half, root in zip(_distinct(site), others, strict=True)
    ]


def _neighbours(site: FactoredSite, along: int, host: Machine) -> tuple[Tensor, Tensor]:
    found = roots([half.gram(along, host) for half in _site_halves(site, host)])
    return found[1] if site.backward else found[0].conj(), found[0]


def _lines(grams: list[Tensor]) -> Lines:
    found = roots(grams)
    return Lines(found[0], found[1] if len(found) > 1 else None)


def _projected(site: FactoredSite, axis: int, m: Tensor, n: Tensor) -> FactoredSite:
    backward = site.backward and site.backward.projected(axis, n)
    return site._replace(forward=site.forward.projected(axis, m), backward=backward)


def _narrow_inner(
    site: FactoredSite,
    neighbours: tuple[Tensor, Tensor] | None,
    along: int,
    keep: int,
    host: Machine,
) -> tuple[FactoredSite, float]:
    axis = len(site.forward.legs) - 1
    if site.forward.legs[axis].dim <= min(keep, 16):
        return site, 0.0
    for weighted in (site, neighbours and _projected(site, along, *neighbours)):
        assert weighted
        lines = _lines([half.gram(axis, host) for half in _distinct(weighted)])
        (bond,) = best_bonds([lines._replace(weights=[site.weights])], keep)
        if bond.discarded < 1e-24 or neighbours is None:  # else cut again, with the neighbours
            break
    narrowed = _projected(site, axis, *bond.divided(0.5))
    return narrowed._replace(weights=bond.s.map(np.sign)), bond.discarded
