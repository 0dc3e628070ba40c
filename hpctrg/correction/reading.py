"""The site of a flow, or a first tensor, as a cluster; and its Bethe messages."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hpctrg.correction.clusters import Cluster, FieldSite, Messages, OneSite
from hpctrg.correction.halves import local_reader, read_on_first, with_mirror_image
from hpctrg.correction.loops import estimate
from hpctrg.correction.messages import Anchor, NoFootingError, site_fixed_points
from hpctrg.first_tensor import slicing
from hpctrg.first_tensor.factors import FactoredSite
from hpctrg.first_tensor.product_factor import ProductFactor
from hpctrg.methods.sites import CanonicalSite
from hpctrg.platform.machine import Machine

T = TypeVar("T")


def as_field(site: FactoredSite) -> FieldSite | None:
    forward, backward = site.forward, site.other
    if isinstance(forward, ProductFactor) and isinstance(backward, ProductFactor):
        return FieldSite(forward, backward) if FieldSite.fits(forward, backward) else None
    return None


def first_cluster(site: FactoredSite) -> Cluster:
    """On this process alone. Unless it is a field, its halves are built in full."""
    if field := as_field(site):
        return field
    (f, b), weights, _ = slicing.build(site, Machine.host(), 1, mirror=False)
    return OneSite(local_reader([f.scaled(-1, weights), b]), f.shape[:-1])


def with_cluster(site: CanonicalSite, work: Callable[[OneSite], T]) -> T:
    """Collective. The signs of the bonds count as part of the backward half."""
    lines, sizes, backward = (*site.signs, site.s), site.u.shape[:-1], site.v
    if backward is None:
        values = [line.values for line in lines]
        return read_on_first(
            [site.u], lambda read: work(OneSite(with_mirror_image(read, values), sizes))
        )
    backward = backward.scaled_on(dict(enumerate(lines)))
    return read_on_first([site.u, backward], lambda read: work(OneSite(read, sizes)))


def messages_of(site: CanonicalSite, anchor: Anchor | None) -> Messages | str:
    """Or why there are none. Those of a plan break every symmetry."""
    if not site.u.machine.arrays.has_values:
        return [np.ones(n) for n in site.u.shape[:-1] * 2]
    return with_cluster(site, lambda one: messages_or_why_not(one, anchor))


def site_messages(site: Cluster, anchor: Anchor | None = None) -> Messages:
    """Of phases that coexist, that of the larger estimate. Bethe's term alone favours order."""
    points = site_fixed_points(site, anchor)
    if len(points) == 1:
        return points[0]

    def log_z(messages: Messages) -> float:
        try:
            return float(np.nan_to_num(estimate(site, messages, 6).sum(), nan=-np.inf))
        except (NoFootingError, np.linalg.LinAlgError):  # then Bethe's choice stands, or falls
            return np.inf if messages is points[0] else -np.inf

    return max(points, key=log_z)


def messages_or_why_not(cluster: Cluster, anchor: Anchor | None = None) -> Messages | str:
    try:
        with np.errstate(all="ignore"):
            return site_messages(cluster, anchor)
    except NoFootingError as error:
        return str(error)
