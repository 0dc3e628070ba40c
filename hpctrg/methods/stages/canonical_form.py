"""The canonical form: sum_g Phi[i.., g] w[g] Psi[j.., g] = sum_a U[i.., a] s[a] V[j.., a].

    i.. -[ Phi ]- g -(w)- g -[ Psi ]- j..    =    i.. -[ U ]- a -(s)- a -[ V ]- j..

U and V are isometric. Only Gram matrices on g cross the ranks.
"""

from hpctrg.methods.stages.squeezers import leg_gram
from hpctrg.tensors import Diagonal, Hints, Tensor, contract
from hpctrg.tensors.bonds import Lines, best_bonds
from hpctrg.tensors.decompositions import roots


def canonical_form(halves: list[Tensor], weight: Diagonal) -> tuple[list[Tensor], Diagonal]:
    """[U, V] and s from [Phi, Psi], or [U] from [Phi] if mirrored. Empties `halves` as it goes."""
    found = roots([leg_gram(half, -1) for half in halves], scale_rows=True)
    lines = Lines(found[0], found[1] if len(found) > 1 else None, [weight])
    (bond,) = best_bonds([lines], weight.leg.dim)
    legs = "ijkp"[: halves[0].ndim - 1]
    isometries = [
        contract(
            f"{legs}g,ga->{legs}a", halves.pop(0), factor, hints=Hints(tile=legs[:3], large=True)
        )
        for factor in bond.divided(1)[: len(halves)]
    ]
    return isometries, bond.s
