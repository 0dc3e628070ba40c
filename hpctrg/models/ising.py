"""The Ising model: H = -sum s s' - h sum s."""

import numpy as np

from hpctrg.first_tensor.factors import FactoredSite
from hpctrg.first_tensor.product_factor import product_site
from hpctrg.models.model import Insertion, SpinModel


class Ising(SpinModel):
    def site(self) -> FactoredSite:
        return self.impurity("")

    def impurity(self, name: str) -> FactoredSite:
        """exp(beta s s') = cosh(beta) + s s' sinh(beta), with exp(beta) taken out of each bond."""
        odd = -np.expm1(-2 * self.b) / 2
        c, s = np.sqrt([1 - odd, odd])
        log_scale = self.b * (self.dim + abs(self.field))
        if not self.field:
            legs, charge = [np.array([[c, s]])] * self.dim, int(name == "spin")
            return product_site(
                np.array([2.0]), legs, (0, 1), 2, log_scale=log_scale, charge=charge
            )
        spins = np.array([1.0, -1.0])
        weights = np.exp(self.b * (self.field * spins - abs(self.field)))
        legs = [np.array([[c, s], [c, -s]])] * self.dim
        return product_site(weights, legs, log_scale=log_scale, insertion=spins if name else None)

    def insertions(self) -> dict[str, list[Insertion]]:
        bonds = Insertion(-1.0, "spin", "spin")
        if not self.field or not self.b:
            return {"internal_energy": [bonds], "magnetization": []}
        return {
            "internal_energy": [bonds, Insertion(-self.field, "spin")],
            "magnetization": [Insertion(1.0, "spin")],
        }
