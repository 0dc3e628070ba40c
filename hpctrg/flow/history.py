"""The numbers of a flow. The fields of `History` are part of the checkpoint format."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

from hpctrg.platform.cuts import Cuts
from hpctrg.platform.meter import Cost


class Effort(TypedDict):
    """What a step kept under a tolerance."""

    bond_dim: int
    #: The widest line of a triad that was cut; 0 if none was.
    triad_states: int
    precision: str


class Spectrum(TypedDict):
    """Of the transfer matrix along the last axis of a lattice with these lengths."""

    lengths: list[int]
    #: The log of the leading eigenvalue, per site.
    log_leading: float
    #: The sizes of the eigenvalues over that of the first, and in blocks their charges.
    ratios: list[float]
    charges: list[int] | None


@dataclass
class History:
    """The numbers of a flow so far, as plain data. Lists have one entry per step."""

    #: For each site, the log of its norm: per lattice site for the pure one, and relative to the
    #: pure one for an impurity. An impurity that has vanished is absent.
    log_norms: dict[str, float] = field(default_factory=dict)
    #: The lattice axis that is now the sites' first.
    axis: int = 0
    schedule: list[int] = field(default_factory=list)
    log_z: list[float] = field(default_factory=list)
    phase: float = 0.0
    gu_wen_x: list[float] = field(default_factory=list)
    discarded: list[dict[str, float]] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    first_discarded: float = 0.0
    stages: dict[str, Cost] = field(default_factory=dict)
    overhead: dict[str, Cost] = field(default_factory=dict)
    #: With the loop correction: what the first tensor and each step lost, or why that is unknown.
    lost: list[list[float] | str] = field(default_factory=list)
    #: The axes that the sites no longer have.
    closed: list[int] = field(default_factory=list)
    #: The least share of its size that a tensor kept in any sum: the rest cancelled.
    surviving: float = 1.0
    #: For each open axis of the first tensor, the second value of its bond over the first.
    bond_strengths: list[float] = field(default_factory=list)
    #: Where the first tensor and each step were cut.
    cuts: list[Cuts] = field(default_factory=list)
    #: The leading eigenvalues along the axis that each step doubled, over the first.
    eigenvalues: list[list[float]] = field(default_factory=list)
    #: For the observables that need them.
    spectra: list[Spectrum] = field(default_factory=list)
    #: With a tolerance.
    effort: list[Effort] = field(default_factory=list)
    #: With an environment: the steps that found no messages.
    unweighted: list[int] = field(default_factory=list)
    #: With an environment: the axis last doubled, and the state of its legs that is the message.
    anchor: list[int] = field(default_factory=list)
    #: Whether light terms were summed in single precision, whose noise would spoil a derivative.
    rounded: bool = False


class Outcome(NamedTuple):
    history: History
    log_z: float
    #: The mean of each impurity.
    means: dict[str, complex]
