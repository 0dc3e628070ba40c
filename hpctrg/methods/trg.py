"""The TRG of Levin and Nave (cond-mat/0611687), in O(D^6). A step turns the lattice by 45 degrees.

T[i1, i2, j1, j2] = S1[i1, i2, p] S2[j1, j2, p] = S3[i1, j2, q] S4[j1, i2, q]

p -[ S2 ]- y -[ S3 ]- q
      | x        | z
Q -[ S4 ]- w -[ S1 ]- P
"""

from collections.abc import Sequence

from hpctrg.methods.method import PURE, Can, Cells, Method
from hpctrg.methods.settings import StepSettings
from hpctrg.methods.sites import WholeSite, frobenius_norm
from hpctrg.tensors import Diagonal, Hints, Tensor, contract
from hpctrg.tensors.decompositions import Split
from hpctrg.tensors.implicit import split_chain


def split_both_ways(t: Tensor, step: StepSettings) -> tuple[Split, Split]:
    with step.layout.machine.stage("splitting"):
        t = t.whole()
        norm2 = frobenius_norm(t) ** 2
        first, second = (
            split_chain(formula, t, keep=step.bond_dim, seed=step.seed, norm2=norm2)
            for formula in ("abcd->ab|cd", "abcd->ad|cb")
        )
    step.report("splitting", first.discarded, second.discarded)
    return first, second


def plaquette(
    first: Split,
    second: Split,
    step: StepSettings,
    power: float = 0.5,
    lines: Sequence[Diagonal] = (),
) -> Tensor:
    """Each S takes this power of its spectrum. `lines` are the weights of the two old axes."""
    with step.layout.machine.stage("contraction"):
        (s1, s2), (s3, s4) = first.balanced(power), second.balanced(power)
        return contract(
            "(yxp,yzq),(wzP,wxQ)->pqPQ",
            *(s2, s3, s1, s4),
            weights=dict(zip("yxwz", [*lines, *lines], strict=False)),
            hints=Hints(ranks_split="p", tile="p", large=True),
        )


def merge(cells: Cells[WholeSite], step: StepSettings) -> dict[str, WholeSite]:
    first, second = split_both_ways(cells.pop(PURE)[0].t, step)
    return {PURE: WholeSite(first.s, plaquette(first, second, step))}


METHOD = Method(
    dims=(2,),
    form=WholeSite,
    merge=merge,
    can=Can.NOTHING,
)
