import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from jaxphase.models.catalogue import CATALOGUE
from tests.examples import angle_between, scipy_solve


def at_voltage(model, V):
    return jnp.asarray(model.start).at[0].set(V)


@pytest.mark.parametrize(
    ("model", "singular"),
    [(jp.models.hodgkin_huxley(), (-40.0, -55.0)), (jp.models.plant(), (-3015 / 127, -2490 / 127))],
    ids=["hodgkin_huxley", "plant"],
)
def test_gates_are_smooth_through_zero_over_zero(model, singular):
    def field(y):
        return model._field(0.0, y, model.params)

    jacobian = jax.jit(jax.jacrev(field))
    for V in singular:
        above, below = (field(at_voltage(model, V + step)) for step in (1e-4, -1e-4))
        np.testing.assert_allclose(jacobian(at_voltage(model, V))[:, 0], (above - below) / 2e-4, rtol=1e-6)


@pytest.mark.parametrize("name", CATALOGUE)
def test_fields_and_jacobians_are_finite_at_extreme_voltages(name):
    model = CATALOGUE[name]()
    assert model.name == name
    states = jnp.stack([at_voltage(model, V) for V in (-250.0, 250.0)])
    values = jax.jit(jax.vmap(jax.value_and_grad(lambda y: model._field(0.0, y, model.params).sum())))(states)
    assert all(np.isfinite(part).all() for part in values)


def hodgkin_huxley_rates(t, state):
    V, m, h, n = state
    return [
        10 - 120 * m**3 * h * (V - 50) - 36 * n**4 * (V + 77) - 0.3 * (V + 54.4),
        0.1 * (V + 40) / (1 - np.exp(-(V + 40) / 10)) * (1 - m) - 4 * np.exp(-(V + 65) / 18) * m,
        0.07 * np.exp(-(V + 65) / 20) * (1 - h) - h / (1 + np.exp(-(V + 35) / 10)),
        0.01 * (V + 55) / (1 - np.exp(-(V + 55) / 10)) * (1 - n) - 0.125 * np.exp(-(V + 65) / 80) * n,
    ]


def fitzhugh_nagumo_rates(t, state):
    V, w = state
    return [V - V**3 / 3 - w + 0.5, 0.08 * (V + 0.7 - 0.8 * w)]


@pytest.mark.parametrize(
    ("model", "rates"),
    [(jp.models.hodgkin_huxley(), hodgkin_huxley_rates), (jp.models.fitzhugh_nagumo(), fitzhugh_nagumo_rates)],
    ids=["hodgkin_huxley", "fitzhugh_nagumo"],
)
def test_textbook_periods_match_scipy(model, rates):
    crossings = scipy_solve(rates, model.start, 250, events=lambda t, y: y[0]).t_events[0]
    assert jp.limit_cycle(model).period == pytest.approx(crossings[-1] - crossings[-3], rel=1e-9)


def test_stuart_landau_is_exact():
    cycle = jp.limit_cycle(jp.models.stuart_landau(mu=0.25, omega=2.0, shear=1.5))
    assert cycle.omega == pytest.approx(2 - 1.5 * 0.25, rel=1e-12)
    x, y = np.asarray(cycle(1.0))
    assert np.hypot(x, y) == pytest.approx(0.5) and angle_between(np.arctan2(y, x), 1.0) < 1e-10


def test_unknown_kinds_and_parameters_are_refused():
    with pytest.raises(ValueError, match="square-wave, elliptic, parabolic"):
        jp.models.morris_lecar("round")
    with pytest.raises(ValueError, match="'J'"):
        jp.models.hindmarsh_rose(J=1)
