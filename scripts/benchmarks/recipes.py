"""The papers' recipe for the phase, a Fourier average over the last period before a fixed horizon, on peers.

The peers are given every help that their interfaces allow: the average's two states ride along only in the last
period, and carry no trigonometry.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np

Run = Callable[[np.ndarray], np.ndarray]

# Written out again, so that the peers share nothing with the package. Periods are from 80-bit runs of heyoka.
FIELDS = {
    "hindmarsh_rose": lambda V, n, h: [n + V * V * (3 - V) - h + 2, 1 - 5 * V * V - n, 0.001 * (4 * (V + 1.6) - h)],
    "fitzhugh_rinzel": lambda V, w, y: [
        V - V * V * V / 3 - w + y + 0.3125,
        0.08 * (0.7 + V - 0.8 * w),
        0.001 * (-0.9 - V - y),
    ],
    "lorenz": lambda x, y, z: [10 * (y - x), x * (320 - z) - y, x * y - 8 / 3 * z],
}
PERIODS = {"hindmarsh_rose": 430.77561172844975, "fitzhugh_rinzel": 764.56032216144, "lorenz": 0.4065566654412035}
OBSERVABLES = {"hindmarsh_rose": 1, "fitzhugh_rinzel": 2, "lorenz": 0}


@functools.cache
def averaging(name: str) -> Callable:
    omega = 2 * np.pi / PERIODS[name]
    return lambda *y: [*FIELDS[name](*y[:3]), omega * (y[OBSERVABLES[name]] - y[4]), omega * y[3]]


def with_average(name: str, horizon: float, advance: Callable) -> Run:
    """`advance(field, states, duration)` makes a function that moves a batch of states on."""
    period = PERIODS[name]
    settle, average = advance(FIELDS[name], 3, horizon - period), advance(averaging(name), 5, period)

    def run(points: np.ndarray) -> np.ndarray:
        end = average(np.pad(settle(points), ((0, 0), (0, 2))))
        return np.arctan2(end[:, 4], end[:, 3]) - 2 * np.pi * horizon / period

    return run


def in_batches(function: Run, size: int) -> Run:
    return lambda points: np.concatenate([function(points[low : low + size]) for low in range(0, len(points), size)])


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _diffrax_batch(
    solver: diffrax.AbstractSolver, field: Callable, duration: float, points: jax.Array, tolerance: float
) -> jax.Array:
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack(field(*y)))
    controller = diffrax.PIDController(tolerance, tolerance)
    options = {"stepsize_controller": controller, "max_steps": None, "adjoint": diffrax.ForwardMode()}
    return jax.vmap(lambda y0: diffrax.diffeqsolve(term, solver, 0.0, duration, None, y0, **options).ys[0])(points)


def on_diffrax(solver: diffrax.AbstractSolver, tolerance: float, batch: int) -> Callable:
    def advance(field: Callable, states: int, duration: float) -> Run:
        return in_batches(lambda points: np.asarray(_diffrax_batch(solver, field, duration, points, tolerance)), batch)

    return advance


def on_heyoka(tolerance: float, batch: int) -> Callable:
    def advance(field: Callable, states: int, duration: float) -> Run:
        integrator = heyoka.taylor_adaptive_batch(_system(field, states), np.zeros((states, batch)), tol=tolerance)

        def run(points: np.ndarray) -> np.ndarray:
            integrator.set_time(0.0)
            integrator.state[:] = points.T
            integrator.propagate_until(duration)
            return integrator.state.T.copy()

        return in_batches(run, batch)

    return advance


def in_extended_precision(field: Callable, states: int, duration: float) -> Run:
    wide = np.longdouble
    integrator = heyoka.taylor_adaptive(_system(field, states), np.zeros(states, wide), fp_type=wide)

    def run(points: np.ndarray) -> np.ndarray:
        integrator.time = wide(0)
        integrator.state[:] = points[0]
        integrator.propagate_until(wide(duration))
        return integrator.state[None].copy()

    return in_batches(run, 1)


def phase_errors(theta: Any, truth: np.ndarray) -> np.ndarray:
    return np.abs(np.angle(np.exp(1j * (np.asarray(theta) - truth).astype(float))))


def random_points(system: Any, count: int) -> np.ndarray:
    """Uniform in the model's view."""
    low, high = np.array([np.broadcast_to(system.view[state], 2) for state in system.states], float).T
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def _system(field: Callable, states: int) -> list:
    variables = heyoka.make_vars(*(f"y{index}" for index in range(states)))
    return list(zip(variables, field(*variables), strict=True))
