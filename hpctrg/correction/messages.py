"""Bethe's fixed point: the message on a leg is the neighbour, closed but for the facing leg."""

from collections.abc import Sequence

import numpy as np

from hpctrg.correction.clusters import Cell, Cluster, Messages
from hpctrg.platform.arrays import host_svd, probe

MOST_SWEEPS = 300
CONVERGED = 1e-8
#: Acceleration would also find unstable fixed points, so it starts only this near to one.
_NEAR = 3e-3
_MEMORY = 6


class NoFootingError(Exception):
    """The correction cannot be trusted here. The message says why."""


def fixed_point(cluster: Cluster, start: Messages) -> Messages | None:
    """Damped sweeps, then Anderson's acceleration. None if they do not converge."""
    dim, edges = len(cluster.sizes), np.cumsum([len(m) for m in start])[:-1]
    messages = [_unit(m) for m in start]
    past: Messages = []
    changes: Messages = []
    for _ in range(MOST_SWEEPS):
        closed = cluster.closed_with(messages)
        new = [_unit(closed((x + dim) % (2 * dim)), like=m) for x, m in enumerate(messages)]
        point = np.concatenate(messages)
        change = np.concatenate(new) - point
        size = float(abs(change).max())
        if not np.isfinite(size) or not all(m.any() for m in new):
            return None
        if size < CONVERGED:
            return new
        point = point + 0.8 * change
        past, changes = (
            ([*past[-_MEMORY:], point], [*changes[-_MEMORY:], change]) if size < _NEAR else ([], [])
        )
        if len(past) > 2:
            mix = np.linalg.lstsq(np.diff(changes, axis=0).T, change, rcond=1e-10)[0]
            jump = -np.diff(past, axis=0).T @ mix
            # A jump against the drift of the sweeps leads to an unstable point.
            point = point + jump * (1 if np.vdot(jump, change).real > 0 or size < 1e-6 else 0)
        messages = [_unit(m) for m in np.split(point, edges)]
    return None


def _unit(message: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    overlap = 1 if like is None else np.vdot(message, like)
    return message * (overlap / abs(overlap) if overlap else 1) / (np.linalg.norm(message) or 1)


def log_weight(cluster: Cluster, messages: Messages) -> float:
    """Bethe's ln z, with the two messages of each bond scaled to the product 1."""
    dim = len(cluster.sizes)
    bonds = np.prod([messages[x] @ messages[x + dim] for x in range(dim)])
    z = cluster.closed_with(messages)()
    return float(np.log(abs(z / bonds))) if abs(bonds) > 1e-12 and z else -np.inf


def site_messages(site: Cluster) -> Messages:
    """The fixed point of the largest weight, from a nearly symmetric start and two broken ones."""
    dim = len(site.sizes)
    vague = [abs(probe(n)) + 0.1 for n in site.sizes * 2]
    for _ in range(3):  # towards the leading state of each bond, in a way that breaks no symmetry
        closed = site.closed_with(vague)
        states = [host_svd(closed(axis, axis + dim)) for axis in range(dim)]
        vague = [vh[0] for _, _, vh in states] + [u[:, 0] for u, _, _ in states]
    u, _, vh = states[0]
    found = []
    for tilt in (0.05, 0.7, -0.7)[: 3 if len(u) > 1 else 1]:
        start = list(vague)
        if len(u) > 1:
            start[0], start[dim] = vh[0] + tilt * vh[1], u[:, 0] + tilt * u[:, 1]
        if messages := fixed_point(site, start):
            found.append(messages)
    if not found:
        raise NoFootingError("the Bethe messages have no fixed point")
    return max(found, key=lambda messages: log_weight(site, messages))


def cell_messages(cell: Cell, of_site: Sequence[np.ndarray]) -> Messages:
    """The fixed point that continues that of the site."""
    dim = len(cell.sizes)
    messages = fixed_point(cell, [np.kron(m, m) if x % dim else m for x, m in enumerate(of_site)])
    if messages is None:
        raise NoFootingError("the Bethe messages of a cell have no fixed point")
    return messages
