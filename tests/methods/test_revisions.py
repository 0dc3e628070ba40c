"""When a model's or a method's numbers move, its revision must rise, and a new row go here.

The rows of the first revision are those of the release that brought it.
"""

import pytest
from support import ising, run

from hpctrg.methods import METHODS
from hpctrg.models import MODELS

KEYS = {
    "ising": {"temperature": 2.4, "field": 0.1},
    "potts": {"states": 3, "beta": 0.9},
    "clock": {"states": 5, "beta": 1, "mu": 0.2},
    "xy": {"beta": 1, "field": 0.1},
    "wilson": {"mass": 0.2, "coupling": 0.1, "mu": 0.3},
    "staggered": {"mass": 0.5, "coupling": 0.1, "mu": 0.3},
    "phi4": {"mass2": -0.5, "coupling": 1},
    "complex_phi4": {"mass2": 4, "coupling": 4, "mu": 0.3},
    "gauge_higgs": {"states": 2, "beta": 0.6, "eta": 0.3, "mu": 0.2},
}


def log_z(name):
    if name in MODELS:
        return run({"name": name, "dim": 2} | KEYS[name], "atrg", 7, 8).log_z
    dim = max(METHODS[name].dims) if name in ("triad", "trg", "btrg") else 3
    return run(ising(dim, 1.5 * dim), name, 6, 8, r=3).log_z


#: ln Z / V by name and revision.
PINNED = {
    ("triad", 1): 0.7689366993,
    ("atrg", 1): 0.7804458183,
    ("hotrg", 1): 0.780308304,
    ("trg", 1): 0.8158681641,
    ("triad_trg", 1): 0.7801658702,
    ("mdtrg", 1): 0.7800366834,
    ("triad_mdtrg", 1): 0.7799822754,
    ("ising", 1): 0.9259542317,
    ("potts", 1): 1.9222491199,
    ("phi4", 1): 0.324781077,
    ("complex_phi4", 1): -1.0112753372,
    ("gauge_higgs", 1): 1.6512821081,
    ("btrg", 1): 0.8158840827,
    ("clock", 1): 2.2166482270,
    ("xy", 1): 0.6529484134,
    ("wilson", 1): 1.6508383571,
    ("staggered", 1): 0.1160132388,
}


@pytest.mark.parametrize("name", [*METHODS, *(name for name in MODELS if name != "custom")])
def test_numbers_do_not_move_without_the_revision(name):
    revision = MODELS[name].numbers_revision if name in MODELS else METHODS[name].revision
    assert log_z(name) == pytest.approx(PINNED[name, revision], abs=1e-7)
