"""The one rule by which every spectrum is cut."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpctrg.errors import NumericalError
from hpctrg.platform.machine import Machine

log = logging.getLogger(__name__)

#: A leading multiplet is kept whole beyond the limit, up to this size or twice the limit.
LARGEST_LEADING_MULTIPLET = 32
VANISHED = "a tensor has vanished: the network is zero, or method.bond_dim is too small for it"


class Kept(NamedTuple):
    #: The rising positions of the values that stay, for each sector that keeps any.
    positions: dict[int, np.ndarray]
    #: The share of the summed squares that is dropped.
    discarded: float


def truncate(
    spectra: Mapping[int, np.ndarray],
    keep: int,
    machine: Machine,
    *,
    squared: bool = False,
    total: float | None = None,
) -> Kept:
    """Keep at most `keep` values, the largest in magnitude across all sectors.

    Round-off is dropped. A multiplet that the limit would cut is dropped whole, because which of
    its states stay would depend on round-off; the leading one is kept whole instead.

    squared: the values are eigenvalues of a Gram matrix.
    total:   the sum of all squares, if `spectra` holds only the leading values.
    """
    if not spectra:
        raise NumericalError(VANISHED)
    precision = machine.precision
    values = np.concatenate([v.clip(0) ** 0.5 if squared else abs(v) for v in spectra.values()])
    ranking = np.argsort(-values, kind="stable")
    ranked = values[ranking]
    floor = ranked[0] * (precision.gram_cutoff**0.5 if squared else precision.cutoff)
    significant = max(1, int(np.count_nonzero(ranked > floor)))
    count = min(keep, significant)
    if count < significant and machine.arrays.has_values:
        ends = multiplet_ends(ranked[:significant], machine)
        if ends[0] <= keep:
            count = int(ends[ends <= keep][-1])
        elif ends[0] <= max(2 * keep, LARGEST_LEADING_MULTIPLET):
            count = int(ends[0])
        else:
            log.warning(
                "the leading multiplet has %d states or more and is cut to %d; the result depends "
                "on the seed. Raise method.bond_dim.", ends[0], keep,
            )  # fmt: skip
    chosen = np.zeros(len(values), bool)
    chosen[ranking[:count]] = True
    edges = np.cumsum([len(v) for v in spectra.values()])[:-1]
    masks = dict(zip(spectra, np.split(chosen, edges), strict=True))
    kept = float(np.sum(ranked[:count] ** 2))
    dropped = float(np.sum(ranked[count:] ** 2)) if total is None else max(0.0, total - kept)
    positions = {q: np.flatnonzero(mask) for q, mask in masks.items() if mask.any()}
    return Kept(positions, dropped / (kept + dropped) if kept else 0.0)


def multiplet_ends(ranked: np.ndarray, machine: Machine) -> np.ndarray:
    """For falling values, the count of values up to the end of each multiplet."""
    gaps = ranked[:-1] - ranked[1:] > machine.precision.multiplet * ranked[:-1]
    return np.append(np.flatnonzero(gaps) + 1, len(ranked))
