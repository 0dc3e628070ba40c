"""Exact values of lattice fermions, from the Dirac matrix and with no tensor network."""

import math

import numpy as np

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _links(size):
    for here, n in enumerate(np.ndindex(*size)):
        for nu in range(len(size)):
            ahead = np.add(n, np.arange(len(size)) == nu)
            yield here, int(np.ravel_multi_index(ahead, size, mode="wrap")), nu, n


def _dirac(name, size, mass, mu, periodic):
    dim, one = len(size), np.eye(2 if name == "wilson" else 1)
    matrix = np.zeros((math.prod(size), len(one)) * 2, complex)
    for here, there, nu, n in _links(size):
        if name == "wilson":
            gamma = PAULI[2 if nu == dim - 1 else nu]
            ahead, behind = (gamma - one) / 2, -(gamma + one) / 2
        else:
            ahead, behind = (sign * (-1) ** sum(n[:nu]) / 2 for sign in (1, -1))
        is_time = nu == dim - 1
        edge = -1 if is_time and n[nu] == size[nu] - 1 and not periodic else 1
        matrix[here, :, there] += edge * np.exp(mu * is_time) * ahead
        matrix[there, :, here] += edge * np.exp(-mu * is_time) * behind
    matrix = matrix.reshape(len(matrix) * len(one), -1)
    return matrix + (mass + dim * (name == "wilson")) * np.eye(len(matrix))


def log_z(name, size, mass, coupling=0.0, mu=0.0, periodic=False):
    """Each four-fermion term uses up two rows, and leaves the minor of the others."""
    matrix, terms = _dirac(name, size, mass, mu, periodic), {frozenset(): 1.0}
    pairs = [{a, b} for a, b, _, _ in _links(size) if a != b]
    if name == "wilson":
        pairs, coupling = [{row, row + 1} for row in range(0, len(matrix), 2)], 2 * coupling
    for pair in pairs if coupling else ():
        for used, weight in list(terms.items()):
            if not used & pair:
                terms[used | pair] = terms.get(used | pair, 0) + coupling * weight
    rests = ([row for row in range(len(matrix)) if row not in used] for used in terms)
    minors = [np.linalg.det(matrix[np.ix_(rest, rest)]) for rest in rests]
    return math.log(abs(np.dot(minors, list(terms.values())))) / math.prod(size)


def values(name, size, mass, coupling, mu, periodic):
    def slope(at, h=1e-3):
        return (8 * (at(h) - at(-h)) - at(2 * h) + at(-2 * h)) / (12 * h)

    return {
        "log_z": log_z(name, size, mass, coupling, mu, periodic),
        "number_density": slope(lambda h: log_z(name, size, mass, coupling, mu + h, periodic)),
        "chiral_condensate": slope(lambda h: log_z(name, size, mass + h, coupling, mu, periodic)),
    }


def free(name, size, mass, mu=0.0):
    """By momenta, with antiperiodic time."""
    k = [2 * np.pi * np.arange(n) / n for n in size]
    k[-1] = k[-1] + np.pi / size[-1] - 1j * mu
    k = np.meshgrid(*k, sparse=True)
    m = mass + (name == "wilson") * sum(1 - np.cos(p) for p in k)
    return np.log(abs(m**2 + sum(np.sin(p) ** 2 for p in k))).mean() / (
        1 if name == "wilson" else 2
    )
