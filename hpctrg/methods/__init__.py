"""The renormalization schemes, each made of the stages in `stages/`.

Legs of a site are T[i1..id, j1..jd], where i_nu joins j_nu of the next site. A step merges an upper
site, which keeps i1, with a lower site, which keeps j1, and then rotates the axes to (2..d, 1).
"""

from hpctrg.methods import atrg, hotrg, mdtrg, trg, triad, triad_mdtrg, triad_trg
from hpctrg.methods.method import Method

METHODS: dict[str, Method] = {
    "triad": triad.METHOD,
    "atrg": atrg.METHOD,
    "hotrg": hotrg.METHOD,
    "trg": trg.METHOD,
    "triad_trg": triad_trg.METHOD,
    "mdtrg": mdtrg.METHOD,
    "triad_mdtrg": triad_mdtrg.METHOD,
}
