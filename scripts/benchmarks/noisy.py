"""A noisy population. The peers are handed jaxphase's own noise, drawn beforehand, so errors compare path by path."""

import functools
import math
from typing import Any

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxphase as jp

from . import recipes, workloads
from .equations import MODELS, Equations
from .racing import Contender, Workload
from .recipes import Run

MODEL, CELL, CELLS = MODELS["hindmarsh_rose"], 0.0625, 1600
NOISE, EDGES = jp.Noise("V", 0.1, step=CELL), CELL * np.arange(CELLS + 1)
FIELD = MODEL.equations.field


def _driven(m: Any, *y: Any, drive: Any = heyoka.par[0]) -> list:
    first, *rest = FIELD(m, *y)
    return [first + drive, *rest]


# Each row of the points is a start, followed by the Wiener process at the edges.
def _on_heyoka(tolerance: float, batch: int) -> Run:
    integrator = recipes.heyoka_batch(Equations(_driven, 3), tolerance, batch)

    def run(rows: np.ndarray) -> np.ndarray:
        state, drive = integrator.state, integrator.pars
        state[:] = rows[:, :3].T
        for level in np.diff(rows[:, 3:]).T / CELL:
            drive[0] = level
            integrator.propagate_for(CELL)
        return state.T.copy()

    return recipes.in_batches(run, batch)


@jax.jit
def _diffrax_batch(rows: jax.Array, tolerance: float) -> jax.Array:
    def solve(row: jax.Array) -> jax.Array:
        noise = diffrax.ControlTerm(lambda *_: jnp.eye(3)[0], diffrax.LinearInterpolation(jnp.asarray(EDGES), row[3:]))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.stack(FIELD(jnp, *y))), noise)
        controller = diffrax.ClipStepSizeController(diffrax.PIDController(tolerance, tolerance), step_ts=EDGES)
        options = {"stepsize_controller": controller, "max_steps": None, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, diffrax.Tsit5(), 0.0, EDGES[-1], CELL, row[:3], **options).ys[0]

    return jax.vmap(solve)(rows)


def _on_diffrax(tolerance: float, batch: int) -> Run:
    return recipes.in_batches(lambda rows: np.asarray(_diffrax_batch(rows, tolerance)), batch)


def _on_scipy(tolerance: float, _: int) -> Run:
    def cross(y: np.ndarray, level: float) -> np.ndarray:
        options = {"rtol": tolerance, "atol": tolerance, "first_step": CELL}
        return solve_ivp(lambda t, y: _driven(math, *y.tolist(), drive=level), (0, CELL), y, **options).y[:, -1]

    return recipes.in_batches(lambda rows: functools.reduce(cross, np.diff(rows[0, 3:]) / CELL, rows[0, :3])[None], 1)


def population() -> Workload:
    count = min(workloads.POINTS, 2**16)
    still = jp.Flow(lambda t, y, p: 0 * y, ("V",))
    wiener = jp.solve(still, np.zeros((count, 1)), EDGES[-1], EDGES, noise=NOISE, key=0).ys[..., 0]
    rows = np.hstack([recipes.random_points(MODEL.system, count), wiener])

    def own(rows: np.ndarray, settings: jp.Integrator) -> np.ndarray:
        return jp.solve(MODEL.system, rows[:, :3], EDGES[-1], noise=NOISE, key=0, integrator=settings).ys

    contenders = {
        "jaxphase": workloads.ours(own, 5)._replace(sample=min(workloads.OUR_SAMPLE, count)),
        "heyoka": Contender({"Taylor": _on_heyoka}, 256, (32, 16), range(4, 16)),
        "plain Diffrax": Contender({"Tsit5": _on_diffrax}, workloads.DIFFRAX_BATCHES[0], workloads.DIFFRAX_BATCHES),
        "SciPy": Contender({"RK45": _on_scipy}, 3, (0,), range(7, 14)),
    }
    errors = workloads.largest_difference(_on_heyoka(1e-16, 32)(rows[: workloads.CHECKED]))
    return Workload(f"noisy hindmarsh-rose to t = {EDGES[-1]:g}", rows, errors, 1e-6, contenders)
