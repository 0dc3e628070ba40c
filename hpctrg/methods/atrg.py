"""The anisotropic TRG of Adachi, Okubo and Todo, in O(D^(2d+1)). See `anisotropic.py`."""

from functools import partial

from hpctrg.methods import anisotropic
from hpctrg.methods.anisotropic import Scheme, Swapped
from hpctrg.methods.method import Method, Step
from hpctrg.methods.stages.bond_swap import Factor
from hpctrg.methods.stages.contraction import contract_block
from hpctrg.methods.stages.squeezers import block_roots
from hpctrg.tensors import Diagonal, Tensor, contract

Block = tuple[Tensor, Tensor]


def form_block(outer: Tensor, source: Tensor, factor: Factor) -> Block:
    """A, sliced along its first index, and X sigma."""
    legs = "lmn"[: outer.ndim - 2]
    inner = contract(f"c{legs}b,cbag->a{legs}g", source, factor.z, tile=legs[::-1], bulk=True)
    return outer.sliced(0), inner


def _form(swapped: list[Swapped], pure: list[Block] | None, step: Step) -> list[Block]:
    return step.layout.run("bond swap", form_block, swapped)


def _roots(blocks: list[Block], sigma: Diagonal, step: Step) -> list[list[Tensor]]:
    return step.layout.run("squeezers", block_roots, blocks)


METHOD = Method(
    dims=(2, 3, 4),
    start=anisotropic.start,
    merge=partial(anisotropic.merge, Scheme(_form, _roots, contract_block)),
    inner_line=anisotropic.inner_line,
    keys=("r_bond", "eta", "q"),
    has_impurities=True,
    anisotropic=True,
)
