"""The higher-order TRG of Xie et al. (arXiv:1201.1144), in O(D^(4d-1)), with oblique squeezers.

                    i
                    |
           +- p -[ upper ]- u -+
    K -[ N ]        | m        [ M ]- k
           +- P -[ lower ]- x -+
                    |
                    j

Each rank makes a slice along i. In tiles of k, no intermediate is larger than a few sites.
"""

from functools import partial

from hpctrg.methods.method import PURE, Can, Cells, Method
from hpctrg.methods.settings import StepSettings
from hpctrg.methods.sites import WholeSite
from hpctrg.methods.stages.cell_squeezers import cell_squeezers
from hpctrg.methods.stages.squeezers import leg_gram
from hpctrg.tensors import Hints, contract

_MERGE = {
    2: ("iump,uxk,mxjP,PpK->ikjK", "ki"),
    3: ("iuvmpq,uxk,vyl,mxyjPQ,PpK,QqL->ikljKL", "kl"),
    4: ("iuvwmpqr,uxk,vyl,wzn,mxyzjPQR,PpK,QqL,RrN->iklnjKLN", "kln"),
}


def merge(cells: Cells[WholeSite], step: StepSettings) -> dict[str, WholeSite]:
    dim = cells[PURE][0].t.ndim // 2
    above, below = (partial(leg_gram, site.t) for site in cells[PURE])
    squeezers = cell_squeezers(above, below, dim, step)
    del above, below
    formula, tile = _MERGE[dim]
    sites = {}
    with step.layout.machine.stage("contraction"):
        for name in list(cells):
            upper, lower = cells.pop(name)
            operands = (upper.t, *squeezers.m, lower.t, *squeezers.n)
            t = contract(
                formula,
                *operands,
                hints=Hints(
                    ranks_split="i", tile_if_short="j", tile=tile, tile_growth=1, large=True
                ),
            )
            sites[name] = WholeSite(squeezers.spectra[0], t).rotated(step)
    return sites


METHOD = Method(
    dims=(2, 3, 4),
    form=WholeSite,
    merge=merge,
    can=Can.DOUBLE_ANY_AXIS | Can.CARRY_IMPURITIES | Can.CARRY_FERMIONS,
)
