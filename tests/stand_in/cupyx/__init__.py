"""The part of cupyx that goes with the stand-in for CuPy."""

from contextlib import contextmanager

import cupy
import numpy


@cupy.noted("cupyx.errstate")
@contextmanager
def errstate(*, linalg):
    before, cupy.STATE.linalg = cupy.STATE.linalg, linalg
    try:
        yield
    finally:
        cupy.STATE.linalg = before


@cupy.noted("cupyx.empty_pinned")
def empty_pinned(shape, dtype):
    cupy.STATE.pinned.append(shape)
    return numpy.full(shape, numpy.nan, dtype)
