"""The estimate of ln Z per cluster on an infinite lattice. docs/accuracy.md derives it."""

import itertools
import math
from collections.abc import Mapping
from functools import reduce

import numpy as np

from hpctrg.correction.clusters import Cluster, Messages
from hpctrg.correction.messages import NoFootingError, log_weight
from hpctrg.platform.arrays import host_eigh, host_svd

#: The states of a leg in the sum over longer loops.
STATES = 12

Connected = Mapping[tuple[int, int], np.ndarray]


def estimate(cluster: Cluster, messages: Messages, momenta: int) -> np.ndarray:
    """Three terms: Bethe's, the plaquettes, and all longer loops, by `momenta` along an axis."""
    dim, bethe = len(cluster.sizes), log_weight(cluster, messages)
    if not np.isfinite(bethe):
        raise NoFootingError("the Bethe weight is zero")
    m = [own / (own @ messages[x + dim]) if x < dim else own for x, own in enumerate(messages)]
    closed = cluster.closed_with(m)
    z, c = closed(), {}
    for x, y in itertools.combinations(range(2 * dim), 2):
        c[x, y] = closed(x, y) / z - np.outer(m[x - dim], m[y - dim])
        c[y, x] = c[x, y].T
    del closed
    few = _few_states(c, dim)
    longer = _all_loops(few, dim, momenta) - _plaquettes(few, dim).real.sum()
    return np.array([bethe, np.log(abs(1 + _plaquettes(c, dim))).sum(), longer])


def _plaquettes(c: Connected, d: int) -> np.ndarray:
    """For each plane, the trace of the four corners of a plaquette."""
    return np.array([
        np.sum((c[n, m] @ c[m + d, n]) * (c[n + d, m + d] @ c[m, n + d]).T)
        for m, n in itertools.combinations(range(d), 2)
    ])  # fmt: skip


def _few_states(c: Connected, dim: int) -> Connected:
    """c with each bond cut to the states that carry the most of its loops."""
    keep = {}
    for axis in range(dim):
        f, b = (
            _root(reduce(np.add, (c[x, y] @ c[y, x].conj() for y in range(2 * dim) if y != x)))
            for x in (axis, axis + dim)
        )
        u, s, vh = host_svd(f.T @ b)
        n = min(STATES, int(np.count_nonzero(s > 1e-8)))
        while 0 < n < len(s) and s[n] > s[n - 1] * (1 - 1e-4):
            n -= 1
        keep[axis] = b @ vh[:n].conj().T / s[:n] ** 0.5
        keep[axis + dim] = f @ u[:, :n].conj() / s[:n] ** 0.5
    few = {(x, y): keep[x].T @ matrix @ keep[y] for (x, y), matrix in c.items()}
    return few | {(x, x): np.zeros((k.shape[1],) * 2) for x, k in keep.items()}


def _root(gram: np.ndarray) -> np.ndarray:
    values, vectors = host_eigh((gram + gram.conj().T) / 2)
    return vectors * values.clip(0) ** 0.5


def _all_loops(c: Connected, dim: int, momenta: int) -> float:
    """-<ln det(1 - B(k))> / 2, where B steps from leg to leg and never turns back."""
    legs = range(2 * dim)
    hop = np.block([[c[(x + dim) % (2 * dim), y] for y in legs] for x in legs])
    if not hop.size:
        return 0.0
    counts = [len(c[x, x]) for x in legs]

    corners = np.array([(1, *k) for k in itertools.product((1, -1), repeat=dim - 1)])
    for phases in np.repeat(np.hstack([corners, corners]), counts, axis=1):
        if _radius(phases[:, None] * hop) > 1.01:  # a broken U(1) has an eigenvalue 1
            raise NoFootingError("the sum over loops is singular")
    axes = np.repeat([x % dim for x in legs], counts)
    order = np.argsort(axes, kind="stable")
    return -_mean_log_det(hop[np.ix_(order, order)], counts[:dim], momenta) / 2


def _radius(matrix: np.ndarray) -> float:
    """The size of the largest eigenvalue, from the growth of the 512th power to the 1024th."""
    log_norm = 0.0
    for _ in range(10):
        matrix = matrix @ matrix
        if not (norm := float(np.linalg.norm(matrix))):
            return 0.0
        matrix, before, log_norm = matrix / norm, log_norm, 2 * log_norm + math.log(norm)
        matrix[abs(matrix) < 1e-100] = 0  # subnormal numbers are slow
    return math.exp((log_norm - before) / 512)


def _mean_log_det(hop: np.ndarray, counts: list[int], momenta: int, half: bool = True) -> float:
    """<ln |det(1 - phases(k) hop)|>, an axis at a time: its Schur complement serves all the rest.

    `hop` has the forward and the backward states of each axis in turn, `counts` of each.
    """
    # -k is the same loop, run backwards.
    k = 2 * np.pi * (np.arange(momenta // 2 if half else momenta) + 0.5) / momenta
    n = 2 * counts[0]
    own = np.repeat(np.exp(-1j * np.outer(k, [1, -1])), counts[0], axis=1)[:, :, None] * np.eye(n)
    own = own - hop[..., None, :n, :n]
    found = float(np.linalg.slogdet(own)[1].mean())
    if len(counts) == 1:
        return found
    through = hop[..., None, n:, :n] @ np.linalg.solve(own, hop[..., None, :n, n:])
    rest = hop[..., None, n:, n:] + through
    parts = rest if len(counts) > 2 else [rest]  # for memory's sake, two axes at a time
    return found + float(
        np.mean([_mean_log_det(part, counts[1:], momenta, False) for part in parts])
    )
