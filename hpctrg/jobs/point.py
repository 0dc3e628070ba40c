"""One point of a job: what identifies it, and the flows that it needs."""

import hashlib
import itertools
import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from hpctrg.flow.ordering import automatic_order
from hpctrg.flow.recipe import Recipe
from hpctrg.flow.schedule import Schedule, in_rounds
from hpctrg.jobs.schema import Job
from hpctrg.methods import METHODS, revision_of
from hpctrg.methods.method import Can
from hpctrg.observables.estimators import Measurement
from hpctrg.paths import as_path
from hpctrg.tensors.krylov import Sketch

PAPER_ITERATIONS = 20
_LATER_MARKS = ("revisions", "closes", "keeps_cuts")


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def lookup(job: dict[str, Any], key: str) -> Any:
    section, _, name = key.partition(".")
    return job.get(section, {}).get(name) if name else job.get(section)


@dataclass(frozen=True)
class Point:
    job: Job
    swept: tuple[str, ...] = ()
    #: The schedule that `order: auto` gave on the first rank.
    agreed: Schedule | None = None

    @cached_property
    def resolved(self) -> dict[str, Any]:
        """The job with its defaults filled in, as plain data that is itself a valid job."""
        return self.job.model_dump(mode="json", by_alias=True, exclude_none=True, exclude={"slurm"})

    @cached_property
    def output(self) -> Path | None:
        return None if self.job.output is None else as_path(self.job.output)

    @property
    def swept_values(self) -> dict[str, Any]:
        return {key: lookup(self.resolved, key) for key in self.swept}

    @property
    def label(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.swept_values.items())

    @cached_property
    def _settings(self) -> dict[str, Any]:
        """The keys that change numbers. Those that do not count only if the sweep compares them.

        Stored results are found by a hash of this, so a key that is added in a later release must
        be left out while it has its default.
        """
        return {
            "method": {k: v for k, v in self.resolved["method"].items() if v != "none"},
            "symmetry": self.job.compute.symmetry,
            "precision": self.job.compute.precision,
            "compared": {
                key: value
                for key, value in self.swept_values.items()
                if key.startswith("compute.")
                and key not in ("compute.symmetry", "compute.precision")
            },
        } | self._marks(self.revisions)

    @property
    def revisions(self) -> dict[str, int]:
        return {
            "model": self.job.model.numbers_revision,
            "method": revision_of(self.job.method.name),
        }

    def _marks(self, revisions: dict[str, int]) -> dict[str, Any]:
        raised = {kind: number for kind, number in revisions.items() if number > 1}
        found: dict[str, Any] = {"revisions": raised, "closes": self.job.schedule.closes}
        found["periodic_time"] = self.job.lattice.time_boundary == "periodic"
        found["uncorrected"] = self.job.method.correction == "loops" and bool(
            self.job.why_uncorrected
        )
        return {key: value for key, value in found.items() if value}

    @cached_property
    def identity(self) -> dict[str, Any]:
        job = self.job
        measured = [sorted(job.observables), job.estimator, job.derivative_step]
        return (
            self._settings
            | {
                "model": job.model.identity(),
                "schedule": ["auto", job.doublings]
                if job.lattice.order == "auto"
                else job.schedule.axes,
                "measured": measured if job.observables or "estimator" in self.swept else None,
            }
            | ({"keeps_cuts": True} if job.has_derivatives else {})
        )

    @cached_property
    def name(self) -> str:
        return self._name_of(self.identity)

    def _name_of(self, identity: dict[str, Any]) -> str:
        return f"{self.job.method.name}-D{self.job.method.bond_dim}-{digest(identity)}"

    def former_names(self) -> set[str]:
        """What earlier revisions, and the release that closed no axis, called this point."""
        plain = {k: v for k, v in self.identity.items() if k not in _LATER_MARKS}
        found = []
        if self.job.lattice.order is None and self.job.schedule.closes:
            found.append(plain | {"schedule": in_rounds(self.job.doublings, short_first=False)})
        for numbers in itertools.product(*(range(1, n + 1) for n in self.revisions.values())):
            found.append(plain | self._marks(dict(zip(self.revisions, numbers, strict=True))))
        return set(map(self._name_of, found)) - {self.name}

    def changed(self, section: str, key: str, value: Any) -> "Point":
        """The same point with another value for one key, which is not checked again."""
        keys = getattr(self.job, section).model_copy(update={key: value})
        return Point(self.job.model_copy(update={section: keys}), self.swept)

    def flow_key(self, recipe: Recipe) -> str:
        """What a checkpoint must share with this flow, apart from its lattice and impurities."""
        central = self._settings | {"model": self.identity["model"]}
        if recipe.reads_spectra:
            central["spectra"] = True
        if recipe.tolerance:
            central["rounds"] = recipe.may_round
        if recipe.model is self.job.model:
            return digest(central)
        return digest(central | {"shifted": recipe.model.identity()})

    @cached_property
    def measurement(self) -> Measurement:
        job, keys, method = self.job, self.job.method, METHODS[self.job.method.name]
        sketch = None
        if "eta" in method.keys and (keys.eta or keys.q):
            columns = (keys.eta or keys.inner_factor + 1) * keys.bond_dim
            sketch = Sketch(columns, keys.q or PAPER_ITERATIONS)
        # The paper computes both blocks; and an unconverged sketch of a Hermitian map can mix the
        # two ends of its spectrum.
        may_mirror = (
            Can.USE_MIRROR in method.can and job.compute.layout != "paper" and sketch is None
        )
        fermionic = job.model.has_fermions
        recipe = Recipe(
            model=job.model,
            method=keys.name,
            bond_dim=keys.bond_dim,
            r=keys.r or 1,
            r_bond=keys.r_bond,
            sketch=sketch,
            seed=keys.seed,
            blocks=job.compute.symmetry in ("auto", "blocks"),
            mirror=may_mirror and not fermionic and job.compute.symmetry in ("auto", "mirror"),
            schedule=self.agreed or job.schedule,
            corrects=keys.correction == "loops" and job.why_uncorrected is None,
            weighs=keys.environment == "bethe",
            antiperiodic=fermionic and job.lattice.time_boundary != "periodic",
            bond_weight=keys.bond_weight or 0.0,
            reads_spectra=job.means != job.observables,
            tolerance=keys.tolerance,
            may_round=not job.observables and job.compute.precision != "strict",
        )
        if job.lattice.order == "auto" and self.agreed is None:
            recipe = replace(recipe, schedule=automatic_order(recipe))
        by_impurity, mixed = job.estimator == "impurity", job.compute.precision == "mixed"
        return Measurement(recipe, job.means, by_impurity, job.derivative_step, mixed)
