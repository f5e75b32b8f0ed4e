import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from jaxphase import Status
from jaxphase.errors import ChaosError, ForcedSystemError, NeutralOrbitError, NoCycleError, RestStateError
from tests.examples import REFERENCE, angle_between, circle_of, statuses

EQUATION_7 = REFERENCE["mezic_banaszuk_map"]
NU, GAMMA = 0.5613245623, 0.06123456756432


def shear_phase(points):
    x, y = np.moveaxis(np.asarray(points), -1, 0)
    return 2 * np.pi * (y + (x - NU) / (1 - GAMMA)) + np.pi / 2


def spiral_step(t, state, p):
    """r -> r ** shrink, turning by omega + twist ln r. Its phase is angle + twist ln r / (1 - shrink)."""
    x, y = state
    log_radius = jnp.log(x**2 + y**2) / 2
    angle = jnp.arctan2(y, x) + p["omega"] + p["drive"] * jnp.sin(t) + p["twist"] * log_radius
    return jnp.exp(p["shrink"] * log_radius) * jnp.array([jnp.cos(angle), jnp.sin(angle)])


SPIRAL = jp.Map(spiral_step, ("x", "y"), {"omega": 1.0, "shrink": -0.5, "twist": 0.9, "drive": 0.0}, (2.0, 0.0))


def test_the_rotation_number_and_phases_of_equation_7():
    circle = circle_of("mezic_banaszuk_map")
    assert circle.rotation_number == pytest.approx(0.2448251958980774, abs=1e-14)
    np.testing.assert_allclose(circle.multipliers, [1, EQUATION_7["multiplier"]], rtol=1e-10)
    assert angle_between(jp.phase(circle, EQUATION_7["points"]).theta, EQUATION_7["phases"]).max() < 1e-6
    smooth = jp.limit_cycle(circle.system, lambda state: jnp.exp(2j * np.pi * jax.lax.complex(state[1], 0.0)))
    theta = jp.phase(smooth, EQUATION_7["points"], tol=1e-10).theta
    assert angle_between(theta, EQUATION_7["phases_smooth_observable"]).max() < 1e-10


def test_fourier_averages_and_gradients_of_equation_7():
    circle = circle_of("mezic_banaszuk_map")
    for options, status in (({"method": "fourier"}, Status.OK), ({"horizon": 5000}, Status.UNCHECKED)):
        result = jp.phase(circle, EQUATION_7["points"], gradient=True, **options)
        assert set(statuses(result)) == {status} and angle_between(result.theta, EQUATION_7["phases"]).max() < 1e-6
        np.testing.assert_allclose(result.gradient[:2], EQUATION_7["gradients"], rtol=1e-5)


def test_the_iprc_of_a_map_is_carried_back_by_its_jacobian():
    circle, theta = circle_of("mezic_banaszuk_map"), np.linspace(-3, 3, 50)
    y, zero = np.asarray(circle(theta))[:, 1], np.zeros(50)
    jacobian = [
        [1 - GAMMA + zero, 0.06 * np.pi * np.sin(4 * np.pi * y)],
        [1 + zero, 1 + 0.06 * np.pi * np.cos(2 * np.pi * y)],
    ]
    later = np.asarray(jp.iprc(circle, theta + circle.omega))
    np.testing.assert_allclose(jp.iprc(circle, theta), np.einsum("ti,ijt->tj", later, jacobian), atol=1e-7)


def test_points_without_a_phase_are_flagged():
    circle = circle_of("mezic_banaszuk_map")
    result = jp.phase(circle, [[0.001, 0.5], [0.0, 0.0], [np.nan, 0.0], [0.25, 0.3]])
    assert statuses(result) == [Status.AT_REST, Status.AT_REST, Status.BAD_INPUT, Status.OK]
    assert np.isnan(result.theta[:3]).all()


def test_no_phase_that_rounding_has_spoilt_is_passed():
    """Far from the circle, the same orbits in 80-bit arithmetic arrive at other phases."""
    circle, start = circle_of("mezic_banaszuk_map"), np.random.default_rng(0).uniform((1000, 0), (1001, 1), (400, 2))
    x, y = start.T.astype(np.longdouble)
    for _ in range(300):
        wave = np.sin(np.longdouble(2 * np.pi) * y)
        x, y = np.longdouble(1 - GAMMA) * x + np.longdouble(0.03) * wave**2, (x + y + np.longdouble(0.03) * wave) % 1
    truth = jp.phase(circle, np.column_stack([x, y]).astype(float)).theta - 300 * circle.omega
    result = jp.phase(circle, start)
    assert Status.TOO_SENSITIVE in statuses(result) and np.mean(result.ok) > 0.5
    assert np.nanquantile(angle_between(result.theta, truth), 0.99) < 1e-4


def test_the_shear_maps_exact_phase_field_and_response():
    circle = circle_of("shear_map")
    assert circle.rotation_number == pytest.approx(NU, abs=1e-15)
    np.testing.assert_allclose(circle([0.0, np.pi]), [[NU, 0.75], [NU, 0.25]], atol=1e-12)
    field = jp.phase_field(circle, {"x": (0, 0.99), "y": (0, 1)}, cells=12, levels=1)
    assert angle_between(field.theta, shear_phase(field.points)).max() < 1e-9
    assert angle_between(shear_phase(field.isochrons([1.0])[0].points), 1.0).max() < 1e-9
    np.testing.assert_allclose(jp.phase_response(circle, [-3.0, 1.5], [0.1, 0.0]).shift, 0.2 * np.pi / (1 - GAMMA))
    gaps = np.isnan(jp.plot.cycle(circle, field).lines[0].get_ydata())
    assert gaps.sum() == 1


def test_a_circle_in_the_plane():
    circle, points = jp.limit_cycle(SPIRAL, "x"), np.random.default_rng(0).normal(size=(100, 2))
    np.testing.assert_allclose([circle.omega, *circle.multipliers], [1, 1, 0.5], atol=1e-12)
    exact = np.arctan2(*points.T[::-1]) + 0.6 * np.log(np.hypot(*points.T))
    assert angle_between(jp.phase(circle, points).theta, exact).max() < 1e-6
    assert jp.limit_cycle(SPIRAL.replace(omega=-1.0)).omega == pytest.approx(1.0, abs=1e-12)


def circle_map(t, y, p):
    return y + p["turn"] + p["k"] * jnp.sin(2 * jnp.pi * y) / (2 * jnp.pi)


CIRCLE_MAP = jp.Map(circle_map, ("y",), {"turn": 0.62, "k": 0.5}, (0.1,), wrap={"y": (0, 1)})


def test_a_map_of_the_circle():
    y = 0.1
    for _ in range(200_000):
        y += 0.62 + 0.5 * np.sin(2 * np.pi * y) / (2 * np.pi)
    assert jp.limit_cycle(CIRCLE_MAP).rotation_number == pytest.approx((y - 0.1) / 200_000, abs=1e-5)


@pytest.mark.parametrize(
    ("system", "error", "message"),
    [
        (CIRCLE_MAP.replace(turn=0.01), RestStateError, "fixed point"),
        (CIRCLE_MAP.replace(turn=0.5), NoCycleError, "periodic orbit of 2"),
        (CIRCLE_MAP.replace(k=20.0), ChaosError, "chaotic"),
        (SPIRAL.replace(shrink=1.0), NeutralOrbitError, "doesn't attract"),
        (SPIRAL.replace(shrink=2.0), NoCycleError, "diverges"),
        (SPIRAL.replace(drive=0.1), ForcedSystemError, "forced"),
        (jp.Map(lambda t, y, p: (y + 0.5**0.5) % 1, ("y",), start=(0.1,)), NoCycleError, "wrap="),
    ],
)
def test_maps_without_an_attracting_circle_are_refused(system, error, message):
    with pytest.raises(error, match=message):
        jp.limit_cycle(system, integrator=jp.Integrator(max_steps=200_000))


def test_solve_iterates_and_wraps():
    system = CIRCLE_MAP.replace(turn=0.375, k=0.0)
    np.testing.assert_array_equal(jp.solve(system, [-0.25], 3, [0, 1, 3]).ys[:, 0], [0.75, 0.125, 0.875])
    assert circle_of("shear_map").system.freeze(x=0.25).wrap == {"y": (0, 1)}
    with pytest.raises(ValueError, match="whole numbers"):
        jp.solve(system, [0.0], 2.5)
    with pytest.raises(ValueError, match="no rtol"):
        jp.solve(system, [0.0], 2, integrator=jp.Integrator(rtol=1e-3))
    with pytest.raises(TypeError, match="for a Flow"):
        jp.solve(system, [0.0], 2, stimulus=jp.Pulse("y", 1, 0, 1))
    with pytest.raises(ValueError, match="no state is named 'z'"):
        jp.Map(circle_map, ("y",), system.params, wrap={"z": (0, 1)})
