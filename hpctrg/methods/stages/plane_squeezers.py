"""The squeezers of 2D ATRG in O(D^5): the two blocks serve as their own roots.

i -[ A ]- u -(w)- u -[ Y ]- h
     | a               | b              The leading singular vectors of this matrix from (j, h)
g -[ X ]- l -(w)- l -[ D ]- j           to (i, g) come from passing vectors through it.
"""

from collections.abc import Sequence

from hpctrg.methods.stages.squeezers import Squeezers
from hpctrg.tensors import Diagonal, Hints, Tensor, contract
from hpctrg.tensors.bonds import Bond
from hpctrg.tensors.implicit import split_chain

#: Narrower legs are faster with the direct decomposition of a D^2 x D^2 matrix.
NARROWEST = 28


def plane_squeezers(
    blocks: Sequence[tuple[Tensor, Tensor]], w: Diagonal, keep: int, seed: Sequence[int]
) -> Squeezers:
    """From (A, X sigma) and (D, Y sigma), or from the first alone if the cell is mirrored."""
    mirrored = len(blocks) == 1
    a, x = (t.whole() for t in blocks[0])
    d, y = (a.conj(), x.conj()) if mirrored else (t.whole() for t in blocks[1])
    a, x = a.scaled(1, w), x.scaled(1, w)
    # Conjugation exchanges the two lines, so the mirror image of A stands on l.
    u, s, v, discarded = split_chain(
        "(jlb,buh),(iua,alg)->ig|jh", d, y, a, x, keep=keep, seed=seed, hermitian=mirrored
    )
    hints = Hints(ranks_split="k", tile="k")
    m = contract("jhk,jlb,buh->ulk", v.conj(), d, y, weights={"u": w, "l": w}, hints=hints).whole()
    n = m.conj() if mirrored else contract("igk,iua,alg->luk", u.conj(), a, x, hints=hints).whole()
    return Squeezers.of([Bond(m, n, s, discarded)])
