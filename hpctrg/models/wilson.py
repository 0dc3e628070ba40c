"""Wilson fermions with two components and r = 1, and a four-fermion coupling c.

S = sum [(m + d) psibar psi - c (psibar psi)^2]
    - (1/2) sum_nu [e^mu_nu psibar (1 - gamma_nu) psi' + e^-mu_nu psibar' (1 + gamma_nu) psi]
"""

import numpy as np
from pydantic import model_validator

from hpctrg.models.fermions import FermionModel, Hops
from hpctrg.values import KeyProblem

_R = 0.5**0.5
#: The eigenvectors of each Pauli matrix, for -1 and for +1.
_X, _Y, _Z = ((_R, -_R), (_R, _R)), ((_R, -1j * _R), (_R, 1j * _R)), ((0, 1), (1, 0))


class Wilson(FermionModel):
    components = 2

    @model_validator(mode="after")
    def _has_two_components(self) -> "Wilson":
        if self.dim == 4:
            raise KeyProblem("dim", "is 2 or 3 for wilson; staggered has a 4D form")
        return self

    def site_action(self) -> tuple[float, float]:
        return self.mass + self.dim, self.coupling

    def hops(self, axis: int, bar: np.ndarray, psi: np.ndarray) -> Hops:
        v, w = np.array(((_X, _Z) if self.dim == 2 else (_X, _Y, _Z))[axis])
        return Hops(
            (np.tensordot(v, bar, 1), -np.tensordot(v.conj(), psi, 1)),
            (np.tensordot(w.conj(), psi, 1), np.tensordot(w, bar, 1)),
        )
