"""What a scheme provides, and what it is given for one step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hpctrg.methods.layouts import Layout
from hpctrg.tensors.krylov import Sketch

#: The name of the cell, and of the site, that has no impurity.
PURE = ""
#: The upper and the lower site of each cell by name, the pure one first.
#: A step empties it, so that the old tensors are freed before the new ones are made.
Cells = dict[str, tuple[Any, Any]]


@dataclass
class StepSettings:
    layout: Layout
    bond_dim: int
    r: int
    r_bond: int
    sketch: Sketch | None
    seed: tuple[int, ...]
    #: The largest weight that any one truncation of the pure cell dropped, by stage.
    discarded: dict[str, float] = field(default_factory=dict)

    def report(self, stage: str, *weights: float) -> None:
        self.discarded[stage] = max(self.discarded.get(stage, 0.0), *weights)


@dataclass(frozen=True)
class Method:
    dims: tuple[int, ...]
    #: Turns the first site's two halves into the form that `merge` works on.
    start: Callable[[Any, StepSettings], Any]
    merge: Callable[[Cells, StepSettings], dict[str, Any]]
    #: The states that the line between the first two halves may keep.
    inner_line: Callable[[StepSettings], int]
    #: The job keys under `method` that it reads, beyond the bond dimension and the seed.
    keys: tuple[str, ...] = ()
    default_r: int | None = None
    has_impurities: bool = False
    #: The ATRG family: it has the mirror symmetry and the paper's layout.
    anisotropic: bool = False
    #: Two steps quarter the lattice.
    square_only: bool = False
