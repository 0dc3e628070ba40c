"""Tensors from files: every way of storing one, and those that must be refused."""

import pickle
from pathlib import Path

import exact
import h5py
import numpy as np
import pytest
from support import cli, custom, ising, run, write_job
from test_exact_contraction import assert_exact
from test_numerical_faults import ising_tensor

from hpctrg.errors import JobError

WHOLE = np.random.default_rng(0).integers(1, 9, (2, 3, 2, 3))


def hdf5(**arrays):
    with h5py.File("tensor.h5", "w") as stored:
        for name, array in arrays.items():
            stored[name.replace("__", "/")] = array
    return {"name": "custom", "path": "tensor.h5"}


@pytest.mark.parametrize("dtype", [">f8", "<f4", ">i2", "u1", "f2", ">c8", np.longdouble])
@pytest.mark.parametrize(
    "store",
    [custom, lambda a: custom(np.asfortranarray(a)), lambda a: hdf5(group__T=a)],
    ids=["npy", "fortran", "hdf5"],
)
def test_any_byte_order_memory_order_and_type(store, dtype):
    result = run(store(WHOLE.astype(dtype)), "atrg", 36, (2, 2))
    assert_exact(result, WHOLE.astype(float), (2, 2))
    assert result.job["model"]["dim"] == 2


def test_halves_in_one_file_or_two():
    forward, backward = (
        exact.random_tensor((2, 3), seed, True).reshape(2, 3, 6)[..., :3] for seed in (0, 1)
    )
    np.save("backward.npy", backward)
    for model in (
        hdf5(forward=forward, backward=backward),
        custom(forward, backward="backward.npy"),
    ):
        assert_exact(
            run(model, "atrg", 36, (2, 2)), np.tensordot(forward, backward, (2, 2)), (2, 2)
        )


def test_halves_joined_by_the_spin_with_charges_and_an_impurity():
    c, s = np.cosh(0.4) ** 0.5, np.sinh(0.4) ** 0.5
    half = np.einsum("ai,aj->ija", *[np.array([[c, s], [c, -s]])] * 2)
    tensor = ising_tensor(0.4, 2)
    model = hdf5(
        forward=half, backward=half, charges=[0, 1], modulus=2, impurities__twice=2 * tensor
    )
    result, built_in = run(model, steps=8, observables=["twice"]), run(ising(2, 2.5), steps=8)
    assert (result.log_z, result.twice) == pytest.approx((built_in.log_z, 2), abs=1e-9)


def test_a_large_first_tensor_is_compressed_and_says_by_how_much():
    tensor = exact.random_tensor((6, 6), 0, rank=1) + 1e-3 * exact.random_tensor((6, 6), 1)
    result = run(custom(tensor), "atrg", 3, (2, 2))
    assert 0 < result.first_discarded_weight < 1e-3
    assert_exact(result, tensor, (2, 2), tolerance=5 * result.first_discarded_weight**0.5)


def spoilt(index, value):
    tensor = ising_tensor(0.4, 2)
    tensor[index] = value
    return tensor


def pickled():
    Path("tensor.npy").write_bytes(pickle.dumps(WHOLE))
    return {"name": "custom", "path": "tensor.npy"}


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: custom(np.ones((2, 3, 2, 2))), "legs i2 and j2 of tensor.npy do not pair up"),
        (lambda: custom(np.ones((2, 2, 2))), "has 3 legs"),
        (lambda: hdf5(forward=np.ones((2, 2, 3)), backward=np.ones((2, 2, 4))), "inner legs"),
        (lambda: custom(spoilt((0, 1, 1, 0), np.nan)), r"NaN or infinity, first at \(0, 1, 1, 0\)"),
        (lambda: custom(WHOLE.astype(object)), "pickled objects"),
        (pickled, "pickled objects"),
        (lambda: custom(WHOLE.astype(str)), "not numbers"),
        (lambda: custom(0 * WHOLE), "is zero"),
        (
            lambda: custom(spoilt((0, 0, 0, 1), 1e-6), charges=[0, 1], modulus=2),
            "breaks its declared charges",
        ),
        (lambda: custom(WHOLE, charges=[0, 1], modulus=2), "one entry per state"),
        (lambda: custom(ising_tensor(1, 2), charges=[0, 0.3]), "whole numbers or halves"),
        (lambda: custom(WHOLE, dim=3), "model.dim: is 3"),
        (lambda: hdf5(a=WHOLE, b=WHOLE), "it has a, b"),
        (lambda: hdf5(tensor=WHOLE, impurities__x=np.ones((2,) * 4)), "legs of impurity x"),
        (lambda: {"name": "custom", "path": "absent.npy"}, "absent.npy cannot be read"),
    ],
)
def test_refusals(model, words):
    with pytest.raises(JobError, match=words):
        run(model())


def test_a_cut_file_is_status_2():
    path = write_job(custom(WHOLE))
    Path("tensor.npy").write_bytes(Path("tensor.npy").read_bytes()[:-9])
    assert "model.path: cannot be used: tensor.npy" in cli("run", path, status=2).stderr
