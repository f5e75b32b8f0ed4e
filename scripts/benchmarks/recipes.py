"""How each peer moves a batch of states on, and the papers' recipe for the phase on top of that.

The peers get every help that their interfaces allow: the average's states ride along only in the last period.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from .equations import MODELS, Equations, averaging

Run = Callable[[np.ndarray], np.ndarray]
# From equations and a duration to a run.
Advance = Callable[[Equations, float], Run]


def with_average(name: str, horizon: float, advance: Advance) -> Run:
    """The Fourier average over the last period before a fixed horizon."""
    period = MODELS[name].period
    settle, average = advance(MODELS[name].equations, horizon - period), advance(averaging(name), period)

    def run(points: np.ndarray) -> np.ndarray:
        end = average(np.pad(settle(points), ((0, 0), (0, 2))))
        return np.arctan2(end[:, -1], end[:, -2]) - 2 * np.pi * horizon / period

    return run


def in_batches(function: Run, size: int) -> Run:
    return lambda points: np.concatenate([function(points[low : low + size]) for low in range(0, len(points), size)])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _diffrax_batch(solver: Any, field: Callable, duration: float, points: jax.Array, tolerance: float) -> jax.Array:
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack(field(jnp, *y)))
    controller = diffrax.PIDController(tolerance, tolerance)
    options = {"stepsize_controller": controller, "max_steps": None, "adjoint": diffrax.ForwardMode()}
    return jax.vmap(lambda y0: diffrax.diffeqsolve(term, solver, 0.0, duration, None, y0, **options).ys[0])(points)


def on_diffrax(solver: diffrax.AbstractSolver, tolerance: float, batch: int) -> Advance:
    def advance(equations: Equations, duration: float) -> Run:
        step = functools.partial(_diffrax_batch, solver, equations.field, duration)
        return in_batches(lambda points: np.asarray(step(points, tolerance)), batch)

    return advance


def on_scipy(method: str, tolerance: float, batch: int) -> Advance:
    def advance(equations: Equations, duration: float) -> Run:
        def run(points: np.ndarray) -> np.ndarray:
            options = {"method": method, "rtol": max(tolerance, 3e-14), "atol": tolerance, "t_eval": [duration]}
            return solve_ivp(lambda t, y: equations.field(math, *y.tolist()), (0, duration), points[0], **options).y.T

        return in_batches(run, 1)

    return advance


@functools.cache
def heyoka_batch(equations: Equations, tolerance: float, batch: int) -> Any:
    return heyoka.taylor_adaptive_batch(_system(equations), np.zeros((equations.states, batch)), tol=tolerance)


def on_heyoka(tolerance: float, batch: int) -> Advance:
    def advance(equations: Equations, duration: float) -> Run:
        integrator = heyoka_batch(equations, tolerance, batch)

        def run(points: np.ndarray) -> np.ndarray:
            integrator.set_time(0.0)
            integrator.state[:] = points.T
            integrator.propagate_until(duration)
            # One lane that fails stops them all.
            return np.where(integrator.time[:, None] == duration, integrator.state.T, np.nan)

        return in_batches(run, batch)

    return advance


def in_extended_precision(equations: Equations, duration: float) -> Run:
    wide = np.longdouble
    integrator = heyoka.taylor_adaptive(_system(equations), np.zeros(equations.states, wide), fp_type=wide)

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


def _system(equations: Equations) -> list:
    variables = heyoka.make_vars(*(f"y{index}" for index in range(equations.states)))
    return list(zip(variables, equations.field(heyoka, *variables), strict=True))
