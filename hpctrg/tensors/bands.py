"""Contractions over two lines, band by band, that leave out or round part of the sum.

    x ->                        x ->
a   # # # # # # + +         a   o o . . . .         # computed     + in single precision
|   # # # + + + . .         |   # # o o . .         o halved       . left out
v   # + + + . . . .         v   # # # # o o

    pairs by weight             half of a Hermitian sum
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpctrg.tensors.blocks import typical_size
from hpctrg.tensors.contraction import Weights, contract
from hpctrg.tensors.legs import Diagonal, Span, tiles
from hpctrg.tensors.network import legs_by_label, parse
from hpctrg.tensors.program import Hints
from hpctrg.tensors.tensor import Tensor
from hpctrg.tensors.truncation import CLEAR_GAP, cluster_ends

BANDS = 4
#: Narrower lines make the products of a band too thin.
NARROWEST = 20


class LightPairs(NamedTuple):
    """Shares of the weight of all pairs of states on two lines, counted from the lightest pair."""

    #: Of the states of each line. They rise within a sector.
    weights: Sequence[Diagonal]
    left_out: float
    #: What is not left out of this share is summed in single precision.
    rounded: float


def contract_by_weight(
    formula: str, *operands: Tensor, pair: str, light: LightPairs, hints: Hints
) -> Tensor:
    """`contract`, for less, where `pair` has the labels of the two lines."""
    (on_a, on_x), left_out, rounded = light
    machine, moved = operands[0].machine, _moved(formula, operands, hints.ranks_split)
    if all(typical_size(t.legs, t.shape) * t.dtype.itemsize <= 2 * machine.room for t in moved):
        operands = tuple(t.whole() if t in moved else t for t in operands)
    else:
        rounded = 0  # each band would move them again
    if not machine.arrays.has_values:  # a plan counts the most that it can take
        return contract(formula, *operands, hints=hints)

    edges, (heavy, kept) = _staircases(on_a, on_x, (max(left_out, rounded), left_out))
    total = None
    for lows, highs, is_light in ((0 * heavy, heavy, False), (heavy, kept, True)):
        start, these = 0, hints._replace(single=is_light)
        for (low, high), run in itertools.groupby(zip(lows, highs, strict=True)):
            stop = start + len(list(run))
            if low < high:
                spans = _ranked(on_a, edges[start], edges[stop]), _ranked(on_x, low, high)
                parts = _within(formula, operands, dict(zip(pair, spans, strict=True)))
                total = contract(formula, *parts, hints=these, onto=total)
            start = stop
    assert total is not None
    return total


def _moved(formula: str, operands: Sequence[Tensor], label: str) -> list[Tensor]:
    """The operands that are sliced along another label."""
    labelled = zip(parse(formula)[1], operands, strict=True)
    return [t for term, t in labelled if t.cut is not None and term[t.cut] != label]


def _staircases(
    on_a: Diagonal, on_x: Diagonal, shares: Sequence[float]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The edges of the bands of a, and how many states of x each keeps if a share is given up."""
    falling_a, falling_x = (-np.sort(-w.values) / w.values.sum() for w in (on_a, on_x))
    ends_a, ends_x = (cluster_ends(w, CLEAR_GAP) for w in (falling_a, falling_x))
    wanted = len(falling_a) * 0.5 ** np.arange(BANDS)
    edges = np.unique([0, *ends_a[np.searchsorted(ends_a, wanted)]])

    # A band gives up its clusters of x from the lightest on, for as long as the share lasts.
    in_band = np.add.reduceat(falling_a, edges[:-1])
    starts = ends_x[:-1]
    lost = np.outer(in_band, np.add.reduceat(falling_x, [0, *starts])[1:])
    density = np.outer(in_band / np.diff(edges), falling_x[starts])
    order = np.argsort(density, axis=None, kind="stable")
    summed = np.zeros(lost.size)
    summed[order] = np.cumsum(lost.ravel()[order])
    return edges, [ends_x[(summed.reshape(lost.shape) >= s).sum(axis=1)] for s in shares]


def _ranked(weights: Diagonal, start: int, stop: int) -> Span:
    """The states from the `start`-th heaviest up to the `stop`-th."""
    charges = weights.leg.charges[np.argsort(-weights.values, kind="stable")]
    found = [
        (q, n - int(np.sum(charges[:stop] == q)), n - int(np.sum(charges[:start] == q)))
        for q, n in weights.leg.sectors
    ]
    return tuple(part for part in found if part[1] < part[2])


def contract_hermitian(
    formula: str,
    *operands: Tensor,
    exchanged: str,
    signs: Sequence[Diagonal],
    weights: Weights | None = None,
    hints: Hints,
) -> Tensor:
    """A result that is Hermitian once `signs` are put on the second half of its legs.

    The term for two states on the lines `exchanged` must be the adjoint of the term that has them
    the other way round, so half of the terms do. Neither line may be sliced. Without `signs`, or
    without room for a second result, this is `contract`.
    """
    _, terms, result = parse(formula)
    legs, weights = legs_by_label(terms, [t.legs for t in operands]), weights or {}
    a, x, machine = exchanged[0], exchanged[1], operands[0].machine
    size = typical_size([legs[c] for c in result], [legs[c].dim for c in result])
    size *= operands[0].dtype.itemsize / machine.ranks.size
    if not signs or legs[a].dim < NARROWEST or size > machine.room:
        return contract(formula, *operands, weights=weights, hints=hints)

    half = None
    for own in tiles(legs[a].span, math.ceil(legs[a].dim / BANDS)):
        q, _, stop = own[-1]
        band = {a: own, x: (*(part for part in legs[x].span if part[0] < q), (q, 0, stop))}
        on = {c: weights[c].within(band[c]) if c in band else weights[c] for c in weights}
        line = on.get(x) or Diagonal.ones(legs[x].part(band[x]))
        halved = np.arange(line.leg.dim) >= line.leg.dim - legs[a].part(own).dim
        on[x] = Diagonal(line.leg, line.values / (1 + halved))
        parts = _within(formula, operands, band)
        half = contract(formula, *parts, weights=on, hints=hints, onto=half)
    assert half is not None
    return _plus_adjoint(half, signs)


def _plus_adjoint(t: Tensor, signs: Sequence[Diagonal]) -> Tensor:
    """t + S t^H S, in place."""
    count = len(signs)
    adjoint = t.conj().transpose(*range(count, 2 * count), *range(count))
    adjoint = adjoint.scaled_on(dict(enumerate([*signs, *signs])))
    adjoint = adjoint if t.cut is None else adjoint.sliced(t.cut)
    axes = tuple(map(adjoint.order.index, t.order))
    aligned = adjoint.data.regrouped(axes, t.data.split, t.dtype).sectors or {}
    for q, matrix in (t.data.sectors or {}).items():
        matrix += aligned[q]
    return t


def _within(formula: str, operands: Sequence[Tensor], spans: Mapping[str, Span]) -> list[Tensor]:
    found = []
    for term, t in zip(parse(formula)[1], operands, strict=True):
        for label in spans.keys() & set(term):
            t = t.part(term.index(label), spans[label])
        found.append(t)
    return found
