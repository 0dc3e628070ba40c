"""Two large products with no copy between them.

    T[A, X, g, P] = sum_c R[X, g, c] L[A, c, P]          one product for each A
    out[J, g, P] += sum_(A, X) W[J, A, X] T[A, X, g, P]

Each letter is a group of legs. One product of L and R would leave A and X apart in memory, and
bringing them together would copy the largest array of a step.
"""

from collections.abc import Mapping

from hpctrg.platform.arrays import Array
from hpctrg.tensors.blocks import Blocks
from hpctrg.tensors.legs import fuse

#: Arrays with one axis per group, by the total charge of each group.
Grouped = Mapping[tuple[int, ...], Array]
#: With fewer states in P, the products are too thin to gain from this.
NARROWEST = 96


def add_stacked_product(
    out: Blocks, left: Grouped, right: Grouped, w: Grouped, split: int, limit: float
) -> None:
    """J is the first `split` legs of `out`, and g the next. T stays near `limit` elements."""
    arrays, modulus = out.arrays, out.legs[0].modulus
    j_parts, p_parts = fuse(out.legs[:split], modulus), fuse(out.legs[split + 1 :], modulus)
    w_by_ax = {(-a % modulus, -x % modulus): (j, array) for (j, a, x), array in w.items()}
    for (qa, qc, qp), l in left.items():  # noqa: E741
        for (qx, qg, other), r in right.items():
            if (qc + other) % modulus or (qa, qx) not in w_by_ax:
                continue
            qj, factor = w_by_ax[qa, qx]
            (na, _, np_), (nx, ng, _) = l.shape, r.shape
            count = -(-ng // max(1, int(limit / (na * nx * np_))))
            for n in arrays.loop(range(count)):
                g = slice(-(-ng * n // count), -(-ng * (n + 1) // count))
                piece = _piece(out, l, r[:, g], factor, whole=count == 1)
                for j_key, rows, j_shape in j_parts[qj].parts:
                    for p_key, columns, p_shape in p_parts[qp].parts:
                        key = (*j_key, qg * out.legs[split].flow % modulus, *p_key)
                        target = out.blocks[key][(slice(None),) * split + (g,)]
                        target += piece[rows, :, columns].reshape(
                            (*j_shape, g.stop - g.start, *p_shape)
                        )


def _piece(out: Blocks, left: Array, right: Array, w: Array, whole: bool) -> Array:
    arrays, (na, nc, np_), (nx, ng, _) = out.arrays, left.shape, right.shape
    if not whole:
        part, right = right, arrays.empty(right.shape, left.dtype)
        arrays.copy(right, part)
    right, left = right.reshape((nx * ng, nc)), left.reshape((na * nc, np_))
    t = arrays.empty((na * nx * ng, np_), left.dtype)
    for a in arrays.loop(range(na)):
        arrays.matmul(right, left[a * nc : (a + 1) * nc], t[a * nx * ng : (a + 1) * nx * ng])
    product = arrays.matmul(w.reshape((w.shape[0], na * nx)), t.reshape((na * nx, ng * np_)))
    return product.reshape((w.shape[0], ng, np_))
