"""Closing: sum_(x, a) U[i.., x, a] w[x] s[a] V[j.., x, a] ~ sum_c U'[i.., c] s'[c] V'[j.., c].

         +- x -(w)- x -+
i.. -[ U ]- a -(s)- a -[ V ]- j..     ~     i.. -[ U' ]- c -(s')- c -[ V' ]- j..
"""

import math

from hpctrg.tensors import Diagonal, Hints, Tensor, contract, gram
from hpctrg.tensors.bonds import Lines, best_bonds
from hpctrg.tensors.decompositions import fused, roots


def close_axis(
    halves: list[Tensor], sign: Diagonal, s: Diagonal, keep: int
) -> tuple[list[Tensor], Diagonal, float]:
    """[U', V'], s' and the discarded weight, from [U, V] with x as their last axis but one."""
    *rest, x, a = halves[0].shape
    legs = "ijk"[: len(rest)]
    if math.prod(rest) <= x * a:  # the other legs are few, and serve as the root's own
        found = [fused(t.transpose(len(rest), len(rest) + 1, *range(len(rest))), 2) for t in halves]
    else:
        hints = Hints(tile=legs[::-1])
        found = roots([gram(f"{legs}xa->xa", t, hints=hints) for t in halves], scale_rows=True)
    lines = Lines(found[0], found[1] if len(found) > 1 else None, [sign, s], crossed=False)
    (bond,) = best_bonds([lines], keep)
    isometries = [
        contract(f"{legs}xa,xac->{legs}c", half, factor, hints=Hints(tile=legs, large=True))
        for half, factor in zip(halves, bond.divided(1), strict=False)
    ]
    return isometries, bond.s, bond.discarded
