"""The anisotropic TRG of Adachi, Okubo and Todo, in O(D^(2d+1)). See `anisotropic.py`."""

from collections.abc import Sequence
from functools import partial

from hpctrg.methods import anisotropic
from hpctrg.methods.anisotropic import BlockStages, Swapped
from hpctrg.methods.method import Can, Method
from hpctrg.methods.settings import StepSettings
from hpctrg.methods.sites import CanonicalSite
from hpctrg.methods.stages.bond_swap import SwapFactor
from hpctrg.methods.stages.contraction import contract_block
from hpctrg.methods.stages.plane_squeezers import NARROWEST, plane_squeezers
from hpctrg.methods.stages.squeezers import Squeezers, block_roots
from hpctrg.tensors import Diagonal, Hints, Tensor, contract

Block = tuple[Tensor, Tensor]


def form_block(outer: Tensor, source: Tensor, factor: SwapFactor) -> Block:
    """A, sliced along its first index, and X sigma."""
    legs = "lmn"[: outer.ndim - 2]
    inner = contract(
        f"c{legs}b,cbag->a{legs}g", source, factor.z, hints=Hints(tile=legs[::-1], large=True)
    )
    return outer.sliced(0), inner


def _form(swapped: list[Swapped], pure: list[Block] | None, step: StepSettings) -> list[Block]:
    return step.layout.run("bond swap", form_block, swapped)


def _squeezers(
    blocks: list[Block], sigma: Diagonal, signs: Sequence[Diagonal], step: StepSettings
) -> Squeezers:
    if len(signs) == 1 and signs[0].leg.dim >= NARROWEST:
        call = (blocks, signs[0], step.bond_dim, step.seed)
        return step.layout.run("squeezers", plane_squeezers, [call])[0]
    return anisotropic.from_roots(step.layout.run("squeezers", block_roots, blocks), signs, step)


METHOD = Method(
    dims=(2, 3, 4),
    form=CanonicalSite,
    merge=partial(anisotropic.merge, BlockStages(_form, _squeezers, contract_block)),
    inner_line=anisotropic.inner_line,
    keys=("r_bond", "eta", "q"),
    can=Can.DOUBLE_ANY_AXIS
    | Can.CARRY_IMPURITIES
    | Can.CARRY_FERMIONS
    | Can.USE_MIRROR
    | Can.USE_PAPER_LAYOUT
    | Can.SLICE_SITES
    | Can.READ_MESSAGES,
)
