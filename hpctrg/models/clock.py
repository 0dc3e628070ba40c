"""The clock model: planar spins with the angles 2 pi k / q, summed and not averaged."""

from typing import Annotated

import numpy as np
from pydantic import Field

from hpctrg.models.planar_spins import Bonds, PlanarSpins
from hpctrg.values import Whole


class Clock(PlanarSpins):
    states: Annotated[Whole, Field(ge=2, le=256)]

    @property
    def ground_states(self) -> int:
        return self.states

    def bonds(self, k: np.ndarray, mu: np.ndarray) -> Bonds:
        q = self.states
        a = 2 * np.pi * np.arange(q) / q - 1j * mu
        exponent = k * np.cos(a)
        largest = exponent.real.max(axis=1, keepdims=True)
        weight = np.exp(exponent - largest)
        w = np.fft.fft(weight).real / q
        w[abs(w) < 1e-15 * abs(w).max(axis=1, keepdims=True)] = 0
        slopes = np.fft.fft(weight * 1j * k * np.sin(a)).real[-1] / q
        return Bonds(np.arange(q), w, slopes, float(largest.sum()), q, float(q))
