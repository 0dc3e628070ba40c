"""ln Z / V and U of the Ising model by Monte Carlo, which shares nothing with hpctrg.

ln Z / V = ln 2 - the integral of U over beta, by Gauss quadrature. That holds above Tc. Below it,
give --ordered, which integrates down from beta = 1 and leaves out the ln 2 / V of the two vacua.
"""

import argparse
import json
import math

import numpy as np


def energy(shape: tuple[int, ...], beta: float, sweeps: int, seed: int) -> tuple[float, float]:
    """U and its error, by heat-bath sweeps of a chequerboard from an ordered start."""
    rng, spins = np.random.default_rng(seed), np.ones(shape, np.int8)
    colour, samples = np.indices(shape).sum(axis=0) % 2, []
    for _ in range(sweeps // 5 + sweeps):
        for turn in (0, 1):
            field = sum(np.roll(spins, n, axis) for axis in range(len(shape)) for n in (1, -1))
            drawn = np.where(2 * rng.random(shape) - 1 < np.tanh(beta * field), 1, -1)
            spins = np.where(colour == turn, drawn, spins).astype(np.int8)
        samples.append(-np.mean((field * np.tanh(beta * field))[colour == 1]) / 2)
    bins = [part.mean() for part in np.array_split(samples[-sweeps:], 20)]
    return float(np.mean(bins)), float(np.std(bins) / math.sqrt(19))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("temperature", type=float)
    parser.add_argument("--ordered", action="store_true")
    for name, default in {"dim": 4, "length": 16, "sweeps": 1000, "nodes": 8}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    shape, beta = (given.length,) * given.dim, 1 / given.temperature
    start, log_z = (
        (1.0, given.dim + math.exp(-4 * given.dim)) if given.ordered else (0, math.log(2))
    )
    x, w = np.polynomial.legendre.leggauss(given.nodes)
    t = (x + 1) / 2  # nodes crowd towards beta, where U changes fastest
    betas, weights = beta + (start - beta) * t**2, w * t * (beta - start)
    u, error = np.array([energy(shape, b, given.sweeps, n) for n, b in enumerate([*betas, beta])]).T
    found = {"log_z": log_z - weights @ u[:-1], "log_z_error": np.linalg.norm(weights * error[:-1])}
    print(json.dumps(found | {"internal_energy": u[-1], "internal_energy_error": error[-1]}))


if __name__ == "__main__":
    main()
