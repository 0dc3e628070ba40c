"""Bethe's fixed point: the message on a leg is the neighbour, closed but for the facing leg."""

from collections.abc import Sequence

import numpy as np

from hpctrg.correction.clusters import Cell, Cluster, Messages
from hpctrg.platform.arrays import host_svd, probe

#: An axis, and the state of its legs that the last step took for the message.
Anchor = tuple[int, int]

MOST_SWEEPS = 300
CONVERGED = 1e-8
#: Acceleration would also find unstable fixed points, so it starts only this near to one.
_NEAR = 3e-3
_MEMORY = 6


class NoFootingError(Exception):
    """The correction cannot be trusted here. The message says why."""


def fixed_point(cluster: Cluster, start: Messages, converged: float = CONVERGED) -> Messages | None:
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
        if size < converged:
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


def site_fixed_points(site: Cluster, anchor: Anchor | None = None) -> list[Messages]:
    """Those of distinct weights, the largest first, from a nearly symmetric start and two broken.

    One that continues `anchor` stands alone. Once truncations have favoured one ground state the
    others are damaged, whatever their weight says.
    """
    if found := anchor and fixed_point(site, _starts(site, anchor)[0]):
        return [found]
    weak, *broken = _starts(site, None)
    starts = [_nearly_symmetric(site), *(broken or [weak])]
    points = [m for start in starts if (m := fixed_point(site, start))]
    if not points:
        raise NoFootingError("the Bethe messages have no fixed point")
    weights = np.array([log_weight(site, messages) for messages in points])
    order = np.argsort(-weights, kind="stable")
    gaps = -np.diff(weights[order], prepend=np.inf)
    return [points[n] for n in (order[0], *order[1:][gaps[1:] > 1e-6])]


def _starts(site: Cluster, anchor: Anchor | None) -> list[Messages]:
    """The leading state of each bond; on one, with a little or much of the second."""
    dim = len(site.sizes)
    fixed = {}
    if anchor:
        fixed = dict.fromkeys(
            (anchor[0], anchor[0] + dim), np.eye(site.sizes[anchor[0]])[anchor[1]]
        )
    start = [abs(probe(n)) + 0.1 for n in site.sizes * 2]
    for _ in range(3):
        closed = site.closed_with([fixed.get(x, m) for x, m in enumerate(start)])
        states = [_two_leading(closed(axis, axis + dim)) for axis in range(dim)]
        start = [vh[0] for _, vh in states] + [u[0] for u, _ in states]
    axis = int(0 in fixed)
    u, vh = states[axis]
    tilted = [
        fixed | {axis: vh[0] + tilt * vh[-1], axis + dim: u[0] + tilt * u[-1]}
        for tilt in (0.05, 0.7, -0.7)[: 3 if len(u) > 1 else 1]
    ]
    return [[given.get(x, m) for x, m in enumerate(start)] for given in tilted]


def _nearly_symmetric(site: Cluster) -> Messages:
    """One basis state on each bond, which has a definite charge, and a trace of the others.

    Near a first-order transition, a start that is any less symmetric falls into the ordered phase.
    """
    dim, start = len(site.sizes), [np.ones(n) + 0.1 * probe(n) for n in site.sizes]
    for _ in range(3):
        closed = site.closed_with(start * 2)
        heaviest = [abs(closed(axis, axis + dim).diagonal()).argmax() for axis in range(dim)]
        start = [np.eye(n)[k] + 3e-3 * probe(n) for n, k in zip(site.sizes, heaviest, strict=True)]
    return start * 2


def _two_leading(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Left and right singular vectors, as rows. An uncut field has many states, and few matter."""
    rows, columns = (np.sort(np.argsort(-np.linalg.norm(matrix, axis=n))[:64]) for n in (1, 0))
    u, _, vh = host_svd(matrix[np.ix_(rows, columns)])
    left, right = np.zeros((2, min(2, len(u)), len(matrix)), u.dtype)
    left[:, rows], right[:, columns] = u.T[:2], vh[:2]
    return left, right


def cell_messages(cell: Cell, of_site: Sequence[np.ndarray], step: int) -> Messages:
    """The fixed point that continues that of the site.

    A sweep is costly, only the loops feel an error at first order, and the step weighs 2^-step.
    """
    dim = len(cell.sizes)
    start = [np.kron(m, m) if x % dim else m for x, m in enumerate(of_site)]
    messages = fixed_point(cell, start, min(1e-4, 5e-7 * 2**step))
    if messages is None:
        raise NoFootingError("the Bethe messages of a cell have no fixed point")
    return messages
