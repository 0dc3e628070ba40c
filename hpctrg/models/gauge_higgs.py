"""Z_N links in unitary gauge: S = -beta sum Re U_p - (eta/2) sum (e^(+mu_nu) U + e^(-mu_nu) U*).

Each plaquette is expanded in characters, with a flux n_(nu mu) = -n_(mu nu). A site owns its d links
and the plaquettes that start at it. Its leg mu carries the fluxes n_(nu mu) for all nu but mu, and
the sum over link nu leaves a real weight L(k) of the net flux k around that link. The inner line
holds what the backward legs add to each k.
"""

import itertools
from typing import Annotated

import numpy as np
from pydantic import Field, model_validator

from hpctrg.models.halves import Pair
from hpctrg.models.model import Insertion, Model, Response
from hpctrg.models.network_half import Network
from hpctrg.tensors import Diagonal
from hpctrg.values import KeyProblem, Real, Whole

MOST_STATES = {2: 64, 3: 8, 4: 4}


class GaugeHiggs(Model):
    states: Annotated[Whole, Field(ge=2)]
    beta: Real
    eta: Real = 0.0
    mu: Annotated[Real, Field(ge=-20, le=20)] = 0.0

    @model_validator(mode="after")
    def _fits(self) -> "GaugeHiggs":
        if self.states > MOST_STATES[self.dim]:
            raise KeyProblem(
                "states", f"is at most {MOST_STATES[self.dim]} in {self.dim} dimensions"
            )
        return self

    def site(self) -> Pair:
        return self.impurity("")

    def _characters(self, exponent: np.ndarray, factor: np.ndarray | int = 1) -> np.ndarray:
        """sum_U factor exp(exponent) U^k, less the largest exponent."""
        weight = factor * np.exp(exponent - exponent.real.max())
        return np.asarray(self.states * np.fft.ifft(weight).real)

    def impurity(self, name: str) -> Pair:
        size, axes = self.states, range(self.dim)
        u, flux = np.exp(2j * np.pi * np.arange(size) / size), np.arange(size)
        planes = list(itertools.combinations(axes, 2))
        legs = [[f"n{nu}{mu}" for nu in axes if nu != mu] for mu in axes]
        around = [[f"n{nu}{mu}" for mu in axes if nu != mu] for nu in axes]
        inner = [f"k{nu}" for nu in axes]
        net = np.subtract.outer(np.indices([size] * (self.dim - 1)).sum(axis=0), flux) % size

        # A plaquette's weight c is shared out among the four legs that carry its flux.
        c = self._characters(self.beta * u.real) / size
        c[abs(c) < 1e-15] = 0
        quarter, opposite = abs(c) ** 0.25, np.eye(size)[-flux]
        owned = np.sign(c) * quarter**2
        forward = [(owned * opposite, [f"n{nu}{mu}", f"n{mu}{nu}"]) for mu, nu in planes]
        if name == "plaquette":  # a sum over the plane in which it is measured
            measured = self._characters(self.beta * u.real, u.real) / size
            measured = measured / np.where(c, quarter**2, np.inf) * opposite
            for n, (plain, labels) in enumerate(forward):
                choices = [measured if plane == n else plain for plane in range(len(planes))]
                forward[n] = np.stack(choices), ["plane", *labels]
        log_scale = len(planes) * float((self.beta * u.real).max())
        backward = []
        for nu in axes:
            along = np.exp(self.mu if nu == self.dim - 1 else 0.0)
            exponent = self.eta / 2 * (along * u + u.conj() / along)
            counted = name == "number_density" and nu == self.dim - 1
            link = self._characters(
                exponent, self.eta / 2 * (along * u - u.conj() / along) if counted else 1
            )
            forward.append((link[net] / size, [*around[nu], inner[nu]]))
            on_legs = quarter[np.indices([size] * (self.dim - 1))].prod(axis=0)
            backward.append(((net == 0) * on_legs[..., None], [*around[nu], inner[nu]]))
            log_scale += float(exponent.real.max()) + np.log(size)

        # Without the Higgs term, multiplying all links by one element of Z_N is a symmetry.
        modulus, groups = 1 if self.eta else size, [*legs, inner]
        charges = [np.indices([size] * len(group)).sum(axis=0) for group in groups]
        first = Network.of(forward, groups, charges, 1, modulus)
        second = Network.of(backward, groups, charges, -1, modulus)
        return Pair(first, second, Diagonal.ones(first.legs[-1]), log_scale)

    def insertions(self) -> dict[str, list[Insertion]]:
        found = {"number_density": [Insertion(1.0, "number_density")] if self.eta else []}
        if abs(self.beta) >= 1e-3:  # below, the legs have no weight on the flux that it needs
            found["plaquette"] = [Insertion(2 / (self.dim * (self.dim - 1)), "plaquette")]
        return found

    def responses(self) -> dict[str, Response]:
        return {
            "plaquette": Response("beta", 1, 2 / (self.dim * (self.dim - 1)), 2e-4),
            "number_density": Response("mu", 1, 1.0, 2e-4),
        }
