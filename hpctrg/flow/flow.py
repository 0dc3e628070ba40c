"""One renormalization flow: a site tensor, its impurities, and the ln Z that they have gathered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hpctrg.errors import NumericalError
from hpctrg.first_tensor import slicing
from hpctrg.first_tensor.compression import Compressed
from hpctrg.methods import METHODS, anisotropic
from hpctrg.methods.layouts import Layout
from hpctrg.methods.method import PURE, Cells, StepSettings
from hpctrg.methods.sites import CanonicalSite, Site
from hpctrg.models.model import Model
from hpctrg.platform.meter import Cost, add_costs
from hpctrg.tensors import Diagonal
from hpctrg.tensors.krylov import Sketch
from hpctrg.tensors.truncation import VANISHED


class Impurity(NamedTuple):
    """An operator on one site, or two on neighbours along an axis."""

    first: str
    second: str | None = None
    axis: int = 0

    @property
    def name(self) -> str:
        return self.first if self.second is None else f"{self.first} {self.second} axis {self.axis}"


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a flow's numbers."""

    model: Model
    method: str
    bond_dim: int
    r: int
    r_bond: int
    sketch: Sketch | None
    seed: int
    blocks: bool
    mirror: bool
    #: The axis that each step doubles.
    schedule: tuple[int, ...]
    impurities: tuple[Impurity, ...] = ()

    @property
    def operators(self) -> list[str]:
        return sorted(
            {name for found in self.impurities for name in found[:2] if isinstance(name, str)}
        )

    def step(self, layout: Layout, number: int) -> StepSettings:
        return StepSettings(
            layout, self.bond_dim, self.r, self.r_bond, self.sketch, (self.seed, number)
        )

    def prepare(self, layout: Layout) -> Compressed:
        """On the first rank, because its decompositions must be the same everywhere."""
        inner = METHODS[self.method].inner_line(self.step(layout, 0))
        return layout.machine.ranks.on_first(
            lambda: slicing.prepare(self.model, self.operators, self.bond_dim, inner)
        )


def schedule_of(lengths: Sequence[int]) -> tuple[int, ...]:
    """The axes in turn, leaving out those that have reached their length."""
    doublings = [length.bit_length() - 1 for length in lengths]
    return tuple(axis for n in range(max(doublings)) for axis, m in enumerate(doublings) if n < m)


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


class Outcome(NamedTuple):
    history: History
    log_z: float
    #: The mean of each impurity.
    means: dict[str, complex]


class Flow:
    def __init__(
        self, recipe: Recipe, layout: Layout, sites: dict[str, Site], history: History
    ) -> None:
        self.recipe, self.layout, self.sites, self.history = recipe, layout, sites, history
        self.machine, self.method = layout.machine, METHODS[recipe.method]

    @classmethod
    def start(cls, recipe: Recipe, layout: Layout, prepared: Compressed | None = None) -> "Flow":
        with layout.machine.stage("first tensor"):
            pure, impurities, discarded = prepared or recipe.prepare(layout)
        flow, step = cls(recipe, layout, {}, History()), recipe.step(layout, 0)
        modulus = slicing.block_modulus(pure) if recipe.blocks else 1
        sites: dict[str, Site] = {}
        log_norms: dict[str, float] = {}
        for name, pair in {PURE: pure, **impurities}.items():
            with layout.machine.stage("first tensor"):
                first = slicing.build(pair, layout.home, modulus, recipe.mirror)
            signs = tuple(Diagonal.ones(leg) for leg in first.halves[0].legs[:-1])
            site = anisotropic.canonical(first.halves, first.weights, signs, step)
            with layout.machine.stage("first tensor"):
                site, log_norm = site.normalized()
                sites[name] = flow.method.start(site, step)
            log_norms[name] = first.log_scale + log_norm - log_norms.get(PURE, 0.0)
        with layout.machine.stage("first tensor"):
            flow._adopt(sites, log_norms)
        flow.history.first_discarded = max(discarded, *step.discarded.values(), 0.0)
        flow.book_overhead("first tensor")
        return flow

    @property
    def steps_done(self) -> int:
        return len(self.history.schedule)

    @property
    def finished(self) -> bool:
        return self.steps_done >= len(self.recipe.schedule)

    def book_overhead(self, name: str) -> None:
        """Book the work since the last step apart from the steps."""
        for cost in self.machine.arrays.meter.take().values():
            add_costs(self.history.overhead, {name: cost})

    def _adopt(self, sites: dict[str, Site], log_norms: dict[str, float]) -> None:
        """Normalize new sites, and add their norms to those that they come with."""
        self.sites[PURE], pure = sites.pop(PURE).normalized()
        self.history.log_norms = {PURE: log_norms[PURE] + pure * 0.5**self.steps_done}
        if not math.isfinite(self.history.log_norms[PURE]):
            raise NumericalError(VANISHED if pure < 0 else "the site tensor is not finite")
        for name in list(sites):
            site, own = sites.pop(name).normalized()
            if log_norms[name] + own != -math.inf:
                self.sites[name], self.history.log_norms[name] = site, log_norms[name] + own - pure

    def _cells(self, axis: int) -> tuple[Cells, dict[str, float]]:
        """The upper and lower site of each cell, and the summed log norms of its impurities."""
        members = {PURE: (PURE, PURE)}
        for impurity in self.recipe.impurities:
            first, second, along = impurity
            if second is None or along in self.history.schedule:
                members[impurity.name] = impurity.name, PURE
            elif along == axis:
                members[impurity.name] = first, second
            else:  # its two ends travel apart until their axis is doubled
                members |= {first: (first, PURE), second: (second, PURE)}
        alive = {name: pair for name, pair in members.items() if set(pair) <= set(self.sites)}
        norms = {
            name: sum(self.history.log_norms[n] for n in pair if n) for name, pair in alive.items()
        }
        return {name: (self.sites[a], self.sites[b]) for name, (a, b) in alive.items()}, norms

    def advance(self) -> None:
        """One step: double the next axis, and measure."""
        history, dim = self.history, self.recipe.model.dim
        axis, step = (
            self.recipe.schedule[self.steps_done],
            self.recipe.step(self.layout, self.steps_done),
        )
        with self.machine.stage("measurement"):
            for _ in range((axis - history.axis) % dim):
                self.sites = {name: site.rotated(step) for name, site in self.sites.items()}
            if self.method.anisotropic:
                self.sites = {name: _sliced_last(site) for name, site in self.sites.items()}
        cells, norms = self._cells(axis)
        norms[PURE], self.sites = history.log_norms[PURE], {}
        merged = self.method.merge(cells, step)
        history.schedule.append(axis)
        history.axis = (axis + 1) % dim
        with self.machine.stage("measurement"):
            self._adopt(merged, norms)
            transfer = self.sites[PURE].transfer()
        with np.errstate(all="ignore"):
            history.gu_wen_x.append(
                float((np.trace(transfer) ** 2 / np.sum(transfer * transfer.T)).real)
            )
        history.log_z.append(self._log_z(np.trace(transfer)))
        history.discarded.append(step.discarded)
        costs = self.machine.arrays.meter.take()
        history.seconds.append(sum(cost.seconds for cost in costs.values()))
        add_costs(history.stages, costs)

    def _log_z(self, trace: complex) -> float:
        self.history.phase = float(np.angle(complex(trace.real, trace.imag + 0.0)))
        size = math.log(abs(trace)) if abs(trace) else -math.inf
        return self.history.log_norms[PURE] + size * 0.5**self.steps_done

    def outcome(self) -> Outcome:
        """Close the lattice."""
        names = [found.name for found in self.recipe.impurities]
        traces: dict[str, Any] = {}
        if names or not self.steps_done:
            with self.machine.stage("measurement"):
                present = [name for name in (PURE, *names) if name in self.sites]
                traces = {name: np.trace(self.sites[name].transfer()) for name in present}
            self.book_overhead("closing")
        log_z = self.history.log_z[-1] if self.steps_done else self._log_z(traces[PURE])
        if not math.isfinite(log_z):
            error = NumericalError(
                "Z is zero on this lattice, or not finite, so it has no logarithm"
            )
            error.shared = True
            raise error
        means = dict.fromkeys(names, 0j)
        for name in set(names) & set(traces):
            means[name] = complex(
                traces[name] / traces[PURE] * math.exp(self.history.log_norms[name])
            )
        return Outcome(self.history, log_z, means)


def _sliced_last(site: Any) -> CanonicalSite:
    """The bond swap and the triad sum over the last axis, so that is the one to slice."""
    return CanonicalSite(site.s, site.u.sliced(-2), site.signs, site.v and site.v.sliced(-2))
