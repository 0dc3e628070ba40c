"""The contract between a renormalization scheme and the flow that runs it."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Generic, Protocol, TypeVar, cast

from hpctrg.methods.settings import StepSettings
from hpctrg.methods.sites import CanonicalSite, Site

S = TypeVar("S", bound=Site)

#: The name of the cell, and of the site, that has no impurity.
PURE = ""
#: The upper and the lower site of each cell by name, the pure one first.
#: A step empties it, so that the old tensors are freed before the new ones are made.
Cells = dict[str, tuple[S, S]]


class Can(Flag):
    """What a scheme can do. A job that asks for more is refused before any work."""

    NOTHING = 0
    #: Carry impure sites beside the pure one.
    CARRY_IMPURITIES = auto()
    #: Take graded legs, and a cell of two different sites.
    CARRY_FERMIONS = auto()
    #: Compute one half of a Hermitian site for both.
    USE_MIRROR = auto()
    #: Run with `compute.layout: paper`.
    USE_PAPER_LAYOUT = auto()
    #: Work on slices in every stage, so that no rank holds a whole site.
    SLICE_SITES = auto()
    #: Hold isometric halves, from which Bethe messages are read, and take weights on the bonds.
    READ_MESSAGES = auto()
    #: Double any axis at any step. Without this, two steps quarter a square lattice.
    DOUBLE_ANY_AXIS = auto()


def uncut(step: StepSettings) -> int:
    return sys.maxsize


@dataclass(frozen=True)
class Method(Generic[S]):
    """A scheme that works on sites of the form S."""

    dims: tuple[int, ...]
    form: type[S]
    merge: Callable[[Cells[S], StepSettings], dict[str, S]]
    #: The states that the line between the first two halves may keep.
    inner_line: Callable[[StepSettings], int] = uncut
    can: Can = Can.DOUBLE_ANY_AXIS
    #: The job keys under `method` that it reads, beyond the bond dimension and the seed.
    keys: tuple[str, ...] = ()
    default_r: int | None = None
    #: The method that takes over when closing has left fewer axes than `dims` allows.
    successor: str | None = None
    #: Raise it when the numbers change, so that stored results are computed again.
    revision: int = 1

    def ready(self, site: Site) -> Site:
        """The bond swap and the triad sum over the last axis, so that is the one to slice."""
        if Can.SLICE_SITES in self.can and isinstance(site, CanonicalSite):
            return site.sliced_last()
        return site

    def step(self, cells: Cells[Site], step: StepSettings) -> dict[str, Site]:
        assert isinstance(cells[PURE][0], self.form)
        return dict(self.merge(cast(Cells[S], cells), step))


class Scheme(Protocol):
    """A `Method` of any form, as the layers above see it."""

    @property
    def dims(self) -> tuple[int, ...]: ...
    @property
    def form(self) -> type[Site]: ...
    @property
    def inner_line(self) -> Callable[[StepSettings], int]: ...
    @property
    def can(self) -> Can: ...
    @property
    def keys(self) -> tuple[str, ...]: ...
    @property
    def default_r(self) -> int | None: ...
    @property
    def successor(self) -> str | None: ...
    @property
    def revision(self) -> int: ...
    def ready(self, site: Site) -> Site: ...
    def step(self, cells: Cells[Site], step: StepSettings) -> dict[str, Site]: ...
