import numpy as np
import pytest
import ufl
from cut_problems import (
    STIFFNESS,
    blind,
    conduction,
    disc,
    disc_exact,
    ends,
    layers,
    layers_exact,
    loaded,
    step,
)
from dolfinx.fem import Constant, Function
from pde_problems import unit_mesh

import mlls_fem as ml
from mlls_fem import fem


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    "coefficient",
    [
        lambda s: step(s, s.y[0], 10.0),
        lambda s: s.field(lambda x, y: np.where(x[0] < y[0], 1, 10)),
    ],
    ids=["ufl", "numpy"],
)
def test_it_covers_a_moving_interface_and_halves_with_each_level(coefficient):
    places = np.array([[0.51], [0.63], [0.7]])
    model = layers(
        lambda s: coefficient(s) * conduction(s) * s.dx,
        unit_mesh("interval", 16),
        [ml.Uniform(0.3, 0.7)],
    )
    assert model.has_blind_spots() and model.revision() == 0
    before = model.evaluate(2, places)
    estimates = {level: blind(model, level, places) for level in (2, 10)}
    for level, estimate in estimates.items():
        error = abs(model.evaluate(level, places) - layers_exact(places[:, 0]))
        assert (error <= estimate).all() and rms(estimate) < 6 * rms(error)
    assert rms(estimates[10]) == pytest.approx(rms(estimates[2]) / 2**8, rel=0.15)
    assert blind(model, 2, places[1]) == estimates[2][1]
    assert (model.evaluate(2, places) == before).all()
    assert not blind(model, 2, [0.5]), "there the mesh follows it"


def test_of_a_moving_circle_it_covers_the_scatter():
    radii = np.linspace(0.25, 0.3, 12)
    model = disc(lambda s: s.y[0], [ml.Uniform(0.2, 0.35)])
    error = model.evaluate(4, radii[:, None]) - disc_exact(radii)
    scatter = error - np.polyval(np.polyfit(radii, error, 1), radii)
    assert abs(scatter).max() < blind(model, 4, [0.275]) < 6 * rms(scatter)


def test_it_covers_a_patch_until_the_mesh_can_follow_it():
    model = loaded(lambda x: abs(x[1] - 0.315) < 0.005)
    error = model.evaluate(1, [1]) - [0.005, 0.01]
    assert (error <= blind(model, 1, [1])).all() and (blind(model, 1, [1]) < 1.2 * error).all()
    assert not blind(model, 3, [1]).any()


def test_it_covers_a_narrow_load_that_the_first_levels_do_not_see():
    def problem(s):
        peak = ufl.exp(-(((s.x[0] - 0.43) / 1e-3) ** 2)) / (1e-3 * np.sqrt(np.pi))
        return fem.Problem(
            conduction(s) * s.dx == (1 + peak) * s.v * s.dx, dirichlet={ends: 0}, outputs=s.u * s.dx
        )

    model = fem.PDEModel(unit_mesh("interval"), problem, STIFFNESS)
    exact = 1 / 12 + 0.43 * 0.57 / 2
    assert 0.1 < exact - model.evaluate(1, [5]) < blind(model, 1, [5])
    assert not blind(model, 9, [5]) and model.evaluate(9, [5]) == pytest.approx(exact, rel=1e-5)


def test_a_spot_that_the_first_search_passes_over_is_found():
    def stiffness(s):
        spot = s.field(lambda x: 1.0 + 9 * (np.hypot(x[0] - 0.405, x[1] - 0.428) < 0.003))
        return spot * conduction(s) * s.dx

    assert layers(stiffness).has_blind_spots()


def test_it_is_the_peak_of_a_point_values_error_between_nodes():
    def problem(s):
        outputs = {
            "between": fem.PointValue(s.u, 0.3),
            "slope": fem.PointValue(s.u.dx(0), 0.3),
            "node": fem.PointValue(s.u, 0.5),
            "mean": s.u * s.dx,
        }
        return fem.Problem(conduction(s) * s.dx == s.v * s.dx, dirichlet={ends: 0}, outputs=outputs)

    model = fem.PDEModel(unit_mesh("interval"), problem, STIFFNESS)
    for level in (3, 12):  # u = x (1 - x) / 2 is exact at the nodes.
        h = 0.25 / 2**level
        assert blind(model, level, [5])[0] == pytest.approx([h**2 / 8, h / 2, 0, 0], 0.35, 0)


def test_smooth_coefficients_are_no_blind_spots():
    def stiffness(s):
        wave = s.field(lambda x, y: y[0] + np.sin(6 * x[0]))
        return wave * ufl.exp(3 * s.x[1]) * conduction(s) * s.dx

    model = layers(stiffness)
    assert not model.has_blind_spots() and not model.doubts()


def test_what_cannot_be_probed_is_a_doubt():
    def hidden(s):
        return step(s, Function(s.space), 2.0) * conduction(s) * s.dx

    def held(s):
        data = {"boundary": lambda x: 1.0 * (x[0] < 0.3)}
        return fem.Problem(conduction(s) * s.dx, dirichlet=data, outputs=s.u * s.dx)

    def travelling(s):
        time = Constant(s.mesh, 0.0)
        s.solver(step(s, time, 2.0) * conduction(s) * s.dx, dirichlet={ends: 0})
        return fem.Problem(lambda y: time.value.fill(0.3), outputs=lambda: 0)

    assert "also holds a Function" in layers(hidden).doubts()[0]
    assert "jump between nodes" in fem.PDEModel(unit_mesh(), held, STIFFNESS).doubts()[0]
    model = fem.PDEModel(unit_mesh(), travelling, STIFFNESS)
    model.evaluate(0, [5])
    assert "moves with a Constant" in model.doubts()[0]
