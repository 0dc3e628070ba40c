"""What a scheme is given for one step."""

from dataclasses import dataclass, field

from hpctrg.methods.layouts import Layout
from hpctrg.tensors import Diagonal
from hpctrg.tensors.krylov import Sketch


@dataclass
class StepSettings:
    layout: Layout
    bond_dim: int
    r: int
    r_bond: int
    sketch: Sketch | None
    seed: tuple[int, ...]
    bond_weight: float = 0.0
    #: What the states of the pure triad's lines A and X weigh, once it is formed.
    line_weights: tuple[Diagonal, ...] = ()
    #: With a tolerance: the share of a triad's weight that its contraction may leave out.
    light_pairs: float = 0.0
    #: Whether terms that are about as light as the discarded ones may be in single precision.
    may_round: bool = False
    #: The share of a triad's weight that then was.
    rounded: float = 0.0
    #: The largest weight that any one truncation of the pure cell dropped, by stage.
    discarded: dict[str, float] = field(default_factory=dict)

    def report(self, stage: str, *weights: float) -> None:
        self.discarded[stage] = max(self.discarded.get(stage, 0.0), *weights)
