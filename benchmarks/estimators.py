"""The internal energy by both estimators, beside Onsager's value and Monte Carlo."""

from common import hpctrg, show

# d, T, method, D, steps, true U
CASES = [
    (2, 2.0, "atrg", 16, 24, -1.745565),
    (2, 2.5, "atrg", 16, 24, -1.106079),
    (2, 2.5, "hotrg", 16, 24, -1.106079),
    (4, 6.0, "triad", 10, 24, -1.9491),
    (4, 7.0, "triad", 10, 24, -0.69),
    (4, 8.0, "triad", 10, 24, -0.5654),
]

if __name__ == "__main__":
    rows = []
    for dim, temperature, method, bond_dim, steps, true in CASES:
        job = {
            "model": {"name": "ising", "dim": dim, "temperature": temperature},
            "method": {"name": method, "bond_dim": bond_dim},
            "lattice": {"steps": steps},
            "observables": ["internal_energy"],
        }
        impurity, derivative = (hpctrg(job | {"estimator": e}) for e in ("impurity", "derivative"))
        errors = [f"{run['internal_energy'] - true:+.0e}" for run in (impurity, derivative)]
        moved = f"{derivative['internal_energy_error']:.0e}"
        rows.append([dim, temperature, f"{method}, D = {bond_dim}", true, *errors, moved])
    show(
        ["d", "T", "method", "true U", "impurity's error", "derivative's error", "its `_error`"],
        rows,
    )
