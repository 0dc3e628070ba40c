"""Staggered fermions with a four-fermion coupling c on the links (arXiv:2009.11583).

S = sum [m chibar chi + sum_nu (eta_nu (e^mu_nu chibar chi' - e^-mu_nu chibar' chi) / 2
                                - c chibar chi chibar' chi')]

No repeated tensor can hold eta_nu = (-1)^(n_1 + .. + n_(nu-1)), so the flow puts it in.
"""

import numpy as np

from hpctrg.models.fermions import FermionModel, Hops


class Staggered(FermionModel):
    components = 1
    staggered_phases = True

    def site_action(self) -> tuple[float, float]:
        return self.mass, 0.0

    def hops(self, axis: int, bar: np.ndarray, psi: np.ndarray) -> Hops:
        chibar, chi = bar[0] / 2**0.5, psi[0] / 2**0.5
        return Hops((chibar, chi), (chi, chibar), 1 + 4 * self.coupling)
