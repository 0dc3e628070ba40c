"""What fermions ask of a flow: the boundary in time, the charge that crosses it, and eta."""

import math
from collections.abc import Sequence

from hpctrg.flow.history import History
from hpctrg.flow.recipe import TIME_CHARGE, Recipe
from hpctrg.methods.method import PURE, Cells
from hpctrg.methods.sites import Site
from hpctrg.tensors import Diagonal


def at_the_boundary(site: Site, recipe: Recipe, axes: Sequence[int]) -> Site:
    """The site, whose legs are along `axes`, as it is when its time axis is to be closed."""
    time = recipe.model.dim - 1
    twisted = recipe.antiperiodic and time in axes
    return site.scaled(axes.index(time), Diagonal.twist) if twisted else site


def all_at_the_boundary(
    sites: dict[str, Site], history: History, recipe: Recipe, axes: Sequence[int]
) -> dict[str, Site]:
    """With the site that counts the charge, if that is asked for; `history` gets its norm."""
    time = recipe.model.dim - 1
    sites = {name: at_the_boundary(site, recipe, axes) for name, site in sites.items()}
    if TIME_CHARGE in recipe.impurities and time in axes:
        sites[TIME_CHARGE.name] = sites[PURE].scaled(axes.index(time), Diagonal.carried)
        history.log_norms[TIME_CHARGE.name] = -math.log(2) * sum(
            a != time for a in history.schedule
        )
    return sites


def with_eta(cells: Cells[Site], history: History, axes: Sequence[int]) -> Cells[Site]:
    """When an axis is first doubled, the upper site gets -1 on the axes that are still single."""
    if axes[0] not in history.schedule:
        for position in (n for n, axis in enumerate(axes) if n and axis not in history.schedule):
            cells = {n: (a.scaled(position, Diagonal.twist), b) for n, (a, b) in cells.items()}
    return cells
