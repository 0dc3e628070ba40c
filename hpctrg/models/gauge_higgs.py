"""Z_N links in unitary gauge: S = -beta sum Re U_p - (eta/2) sum (e^(+mu_nu) U + e^(-mu_nu) U*).

Each plaquette is expanded in characters, with a flux n_(nu mu) = -n_(mu nu). A site owns its d
links and the plaquettes that start at it. Its leg mu carries the fluxes n_(nu mu) for all nu but
mu, and the sum over link nu leaves a real weight L(k) of the net flux k around that link. The inner
line holds what the backward legs add to each k.
"""

import itertools
from typing import Annotated

import numpy as np
from pydantic import Field, model_validator

from hpctrg.first_tensor.factors import FactoredSite
from hpctrg.first_tensor.product_factor import ProductFactor
from hpctrg.models.model import Insertion, Model, Response
from hpctrg.tensors import Diagonal, Leg
from hpctrg.values import KeyProblem, Real, Whole

#: By dimension. Building the first tensor takes matrices with N^max(d, d(d-1)/2) rows.
MOST_STATES = {2: 48, 3: 12, 4: 4}


class GaugeHiggs(Model):
    transition_parameter = "beta"
    uncorrectable = "a gauge theory in the flux form loses whole cubes, which loops do not hold"

    states: Annotated[Whole, Field(ge=2)]
    beta: Real
    eta: Real = 0.0
    mu: Annotated[Real, Field(ge=-20, le=20)] = 0.0

    @model_validator(mode="after")
    def _fits(self) -> "GaugeHiggs":
        if self.states > MOST_STATES[self.dim]:
            raise KeyProblem("states", f"is at most {MOST_STATES[self.dim]} in {self.dim}D")
        return self

    def _tuples(self, length: int) -> np.ndarray:
        return np.array(list(itertools.product(range(self.states), repeat=length)))

    def _characters(self, exponent: np.ndarray, factor: np.ndarray | int = 1) -> np.ndarray:
        """The mean over U of factor exp(exponent) U^k, less the largest exponent."""
        mean = np.fft.ifft(factor * np.exp(exponent - exponent.real.max())).real
        return np.where(abs(mean) > 1e-15 * abs(mean).max(), mean, 0)

    def site_with(self, name: str | None) -> FactoredSite:
        size, axes = self.states, range(self.dim)
        u = np.exp(2j * np.pi * np.arange(size) / size)
        # Without the Higgs term, multiplying all links by one element of Z_N is a symmetry.
        modulus = 1 if self.eta else size
        on_leg, on_inner = self._tuples(self.dim - 1), self._tuples(self.dim)
        leg, order = Leg.sorting(on_leg.sum(axis=1), 1, modulus)
        inner, inner_order = Leg.sorting(on_inner.sum(axis=1), -1, modulus)
        on_leg, k = on_leg[order], on_inner[inner_order]

        # Forward: a sum over the fluxes of the site's own plaquettes. A plaquette's weight c is
        # shared out among the four legs that carry its flux.
        upper, lower = np.triu_indices(self.dim, 1)
        own = self._tuples(len(upper))
        n = np.zeros((len(own), self.dim, self.dim), int)
        n[:, upper, lower], n[:, lower, upper] = own, -own % size
        c = self._characters(self.beta * u.real)
        weight = (np.sign(c) * abs(c) ** 0.5)[own].prod(axis=1, keepdims=True)
        if name == "plaquette":
            ratio = self._characters(self.beta * u.real, u.real) / np.where(c, c, np.inf)
            weight = weight * ratio[own].mean(axis=1, keepdims=True)
        log_scale = len(upper) * float((self.beta * u.real).max())
        for nu in axes:
            along = np.exp(self.mu * (nu == self.dim - 1))
            ahead, behind = self.eta / 2 * along * u, self.eta / 2 / along * u.conj()
            counted = name == "number_density" and nu == self.dim - 1
            link = self._characters(ahead + behind, ahead - behind if counted else 1)
            weight = weight * link[np.subtract.outer(n[:, nu].sum(axis=1), k[:, nu]) % size]
            log_scale += float((ahead + behind).real.max() + np.log(size))
        carried = [np.delete(n[:, :, mu], mu, axis=1) for mu in axes]
        f = tuple(1.0 * (fluxes[:, None] == on_leg).all(axis=2) for fluxes in carried)
        forward = ProductFactor((*[leg] * self.dim, inner), 0, f, _by_charge(weight, inner))

        # Backward: the condition on k, as a sum over Fourier modes.
        quarter = (abs(c) ** 0.25)[on_leg].prod(axis=1)
        b = tuple(quarter * u[np.delete(k, mu, axis=1) @ on_leg.T % size] for mu in axes)
        modes = _by_charge(u[-(k @ k.T) % size] / len(k), inner)
        backward = ProductFactor((*[leg.dual] * self.dim, inner.dual), 0, b, modes, is_real=True)
        return FactoredSite(forward, backward, Diagonal.ones(inner), log_scale)

    def insertions(self) -> dict[str, list[Insertion]]:
        found = {"number_density": [Insertion(1.0, "number_density")] if self.eta else []}
        if abs(self.beta) >= 1e-3:  # below, the legs have no weight on the flux that it needs
            found["plaquette"] = [Insertion(1.0, "plaquette")]
        return found

    def responses(self) -> dict[str, Response]:
        return {
            "plaquette": Response("beta", 1, 2 / (self.dim * (self.dim - 1)), 2e-4),
            "number_density": Response("mu", 1, 1.0, 2e-4),
        }


def _by_charge(matrix: np.ndarray, leg: Leg) -> dict[int, np.ndarray]:
    return {q: matrix[:, at] for q, at in leg.slices.items()}
