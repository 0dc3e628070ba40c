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

import sys
from functools import partial

from hpctrg.methods.method import PURE, Cells, Method, Step
from hpctrg.methods.sites import Whole
from hpctrg.methods.stages.cell_squeezers import cell_squeezers
from hpctrg.methods.stages.squeezers import leg_gram
from hpctrg.tensors import contract

_MERGE = {
    2: ("iump,uxk,mxjP,PpK->ikjK", "ki"),
    3: ("iuvmpq,uxk,vyl,mxyjPQ,PpK,QqL->ikljKL", "kl"),
    4: ("iuvwmpqr,uxk,vyl,wzn,mxyzjPQR,PpK,QqL,RrN->iklnjKLN", "kln"),
}


def merge(cells: Cells, step: Step) -> dict[str, Whole]:
    dim = cells[PURE][0].t.ndim // 2
    squeezers = cell_squeezers(partial(leg_gram, cells[PURE][0].t), dim, step)
    formula, tile = _MERGE[dim]
    sites = {}
    with step.layout.machine.stage("contraction"):
        for name in list(cells):
            upper, lower = cells.pop(name)
            operands = (upper.t, *squeezers.m, lower.t, *squeezers.n)
            t = contract(formula, *operands, over="i", stream="j", tile=tile, wide=1, bulk=True)
            sites[name] = Whole(squeezers.spectra[0], t).rotated(step)
    return sites


METHOD = Method(
    dims=(2, 3, 4),
    start=Whole.of,
    merge=merge,
    inner_line=lambda step: sys.maxsize,
    has_impurities=True,
)
