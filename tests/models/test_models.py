"""Each model against a direct sum or integral, and against closed forms."""

import math

import exact
import pytest
from support import ising, run

pytestmark = pytest.mark.on_device


def assert_matches(model, size, expected, bond_dim, method="triad", tolerance=1e-8, **more):
    observables = [name for name in expected if name not in ("log_z", "phase")]
    for estimator, allowed in (("impurity", tolerance), ("derivative", 2e-4)):
        result = run(
            model, method, bond_dim, size, observables=observables, estimator=estimator, **more
        )
        assert result.log_z == pytest.approx(expected["log_z"], abs=tolerance)
        assert result.phase == pytest.approx(expected.get("phase", 0), abs=1e-8)
        for name in observables:
            limit = 2e-4 if result.estimators[name] == "derivative" else 10 * allowed
            assert result[name] == pytest.approx(expected[name], abs=limit, rel=limit), (
                name,
                estimator,
            )


@pytest.mark.parametrize("field", [0, -0.3])
@pytest.mark.parametrize(
    ("method", "size"),
    [
        ("atrg", (4, 2)),
        ("hotrg", (2, 4)),
        ("atrg", (1, 2, 2)),
        ("triad", (2, 2, 1, 1)),
        ("triad", (1, 1, 1, 4)),
        ("atrg", (1, 1)),
    ],
    ids=str,
)
def test_ising(method, size, field):
    assert_matches(ising(len(size), 3.0, field), size, exact.ising(size, 1 / 3, field), 64, method)


@pytest.mark.parametrize(
    ("states", "size", "field"),
    [
        (3, (2, 2), 0),
        (4, (2, 1), 0),
        (3, (2, 2), 0.4),
        (3, (1, 1, 2), -0.4),
        (3, (1, 2, 1, 1), 0),
        (7, (1, 1, 1, 1), 0),
    ],
    ids=str,
)
def test_potts(states, size, field):
    model = {"name": "potts", "states": states, "dim": len(size), "beta": 0.6, "field": field}
    assert_matches(model, size, exact.potts(size, states, 0.6, field), 81 if states < 7 else 49)


@pytest.mark.parametrize(("field", "nodes"), [(0, None), (0, 81), (0.3, None)])
def test_phi4(field, nodes):
    model = {
        "name": "phi4",
        "dim": 2,
        "mass2": -0.5,
        "coupling": 1.5,
        "field": field,
        "nodes": nodes,
    }
    assert_matches(model, (2, 1), exact.phi4((2, 1), -0.5, 1.5, field), 48, tolerance=1e-6)


@pytest.mark.parametrize("size", [(1, 1, 1), (1, 1, 1, 1)], ids=str)
def test_phi4_in_more_dimensions(size):
    model = {"name": "phi4", "dim": len(size), "mass2": 3, "coupling": 8}
    assert_matches(model, size, exact.phi4(size, 3, 8, end=2.5), 12, tolerance=1e-6, r_bond=2)


@pytest.mark.parametrize(("size", "tolerance"), [((1, 1), 1e-6), ((1, 2), 5e-6)], ids=str)
def test_complex_phi4(size, tolerance):
    """A heavy field, because a bond that closes on itself needs many states."""
    model = {"name": "complex_phi4", "dim": 2, "mass2": 20, "coupling": 12, "mu": 0.5}
    expected = exact.complex_phi4(size, 20, 12, 0.5, end=1.1)
    assert_matches(model, size, expected, 40 * size[1] + 10, tolerance=tolerance, r_bond=2)


@pytest.mark.parametrize(
    ("states", "size", "beta", "eta"),
    [
        (3, (2, 2), 0.7, 0.5),
        (4, (2, 2), -0.7, 0),
        (5, (1, 2), 0, 0.5),
        (2, (2, 1, 1), 0.4, 0.3),
        (2, (1, 1, 2), 0.4, 0),
        (3, (1, 1, 1), 0.4, 0.3),
        (2, (1, 1, 1, 1), 0.3, 0.6),
    ],
    ids=str,
)
def test_gauge_higgs(states, size, beta, eta):
    model = {
        "name": "gauge_higgs",
        "states": states,
        "dim": len(size),
        "beta": beta,
        "eta": eta,
        "mu": 0.4,
    }
    assert_matches(model, size, exact.gauge_higgs(size, states, beta, eta, 0.4), 81, r=9, r_bond=4)


@pytest.mark.parametrize("mass2", [0.5, 1, 4])
def test_the_free_real_field(mass2):
    result = run({"name": "phi4", "dim": 2, "mass2": mass2}, "atrg", 16, (64, 64))
    assert result.log_z == pytest.approx(exact.free_real_field((64, 64), mass2), abs=1e-6)
    assert 0 < result.first_discarded_weight < 1e-6


@pytest.mark.parametrize("mu", [pytest.param(0, marks=pytest.mark.thorough), 0.4])
@pytest.mark.thorough
def test_the_free_complex_field(mu):
    result = run({"name": "complex_phi4", "dim": 2, "mass2": 2, "mu": mu}, "atrg", 36, (64, 64))
    assert result.log_z == pytest.approx(exact.free_complex_field((64, 64), 2, mu), abs=5e-6)


@pytest.mark.thorough
def test_the_critical_potts_model():
    model = {"name": "potts", "states": 3, "dim": 2, "beta": math.log(1 + math.sqrt(3))}
    assert run(model, "atrg", 36, 18).log_z == pytest.approx(2.070187, abs=3e-5)


@pytest.mark.parametrize("states", [2, 3, 6])
def test_2d_gauge_theory(states):
    weights = [math.exp(0.9 * math.cos(2 * math.pi * k / states)) for k in range(states)]
    result = run(
        {"name": "gauge_higgs", "states": states, "dim": 2, "beta": 0.9}, "atrg", 8, (64, 64)
    )
    assert result.log_z == pytest.approx(math.log(states * sum(weights)), abs=1e-10)


def test_two_state_potts_is_ising():
    potts = run({"name": "potts", "states": 2, "dim": 4, "beta": 0.3}, "triad", 6, 8).log_z
    assert potts - 4 * 0.15 == pytest.approx(
        run(ising(4, 1 / 0.15), "triad", 6, 8).log_z, abs=1e-10
    )


@pytest.mark.parametrize(
    "model",
    [
        {"name": "phi4", "mass2": -3, "coupling": 0.2},
        {"name": "complex_phi4", "mass2": 0.01, "coupling": 1, "mu": 1.2},
    ],
    ids=lambda model: model["name"],
)
@pytest.mark.thorough
def test_the_default_quadrature_is_converged(model):
    default, fine, coarse = (
        run(model | {"dim": 2, "nodes": n}, steps=6).log_z for n in (None, 120, 10)
    )
    assert default == pytest.approx(fine, abs=1e-9)
    assert abs(default - coarse) > 1e-5


MODELS = {
    "potts": ({"states": 3, "beta": 0.3}, "internal_energy"),
    "phi4": ({"mass2": 3, "coupling": 1}, "field_squared"),
    "complex_phi4": ({"mass2": 6, "coupling": 1, "mu": 0.3}, "field_squared"),
    "gauge_higgs": ({"states": 2, "beta": 0.1, "eta": 0.1}, "plaquette"),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("dim", "methods"),
    [(2, ["atrg", "hotrg", "trg"]), (3, ["atrg", "triad_trg", "mdtrg", "triad_mdtrg"])],
    ids=["2d", "3d"],
)
def test_all_methods_agree_on_every_model(name, dim, methods):
    keys, observable = MODELS[name]
    model = {"name": name, "dim": dim, **keys}
    results = [
        run(model, m, 5, 2 * dim, r=2, observables=[observable] * (dim == 2)) for m in methods
    ]
    assert [r.log_z for r in results] == pytest.approx([results[0].log_z] * len(methods), abs=0.01)
    if dim == 2:
        assert [r[observable] for r in results] == pytest.approx(
            [results[0][observable]] * 3, rel=0.03
        )


@pytest.mark.parametrize("name", MODELS)
def test_blocks_and_the_mirror_change_no_number_in_4d(name):
    model = {"name": name, "dim": 4, **MODELS[name][0]}
    blocks, dense = (run(model, "triad", 5, 5, r=3, symmetry=s).log_z for s in ("auto", "none"))
    assert blocks == pytest.approx(dense, abs=1e-8)
