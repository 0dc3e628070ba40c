"""The part of cupyx that goes with the stand-in for CuPy."""

from contextlib import contextmanager

import cupy


@cupy.noted("cupyx.errstate")
@contextmanager
def errstate(*, linalg):
    before, cupy.STATE.linalg = cupy.STATE.linalg, linalg
    try:
        yield
    finally:
        cupy.STATE.linalg = before
