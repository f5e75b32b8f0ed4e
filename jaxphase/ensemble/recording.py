"""Every step of a single trajectory, taken by the same stepper as the lanes use."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..systems.functions import Keyed
from ..systems.system import evaluate
from .compilation import call_on_host, host_device, keeps_barriers
from .observer import select
from .state import State, join, split
from .stepper import Stepper, has_stalled, next_step

BLOCK = 1024


class Path(NamedTuple):
    t: np.ndarray
    y: np.ndarray
    dt: np.float64  # the next step's length
    attempts: int

    @property
    def stalled(self) -> bool:
        return bool(has_stalled(self.t[-1], self.dt))


def record(
    field: Keyed,
    params: dict,
    stepper: Stepper,
    y0: np.ndarray,
    *,
    attempts: int,
    until: float,
    t0: float = 0.0,
    dt0: float = 0.0,
) -> Path:
    """Step from `y0` until the time `until`, a stall, or about `attempts` tries."""
    stepper = dataclasses.replace(stepper, barriers=keeps_barriers(host_device()))
    times, states, dt = [np.array([t0])], [np.array([y0])], np.float64(dt0)
    used = 0
    while used < attempts and times[-1][-1] < until:
        now = times[-1][-1], dt, states[-1][-1], np.float64(until)
        t, y, dt = call_on_host(_record_block, field, params, stepper, *now)
        used += min(BLOCK, int(np.searchsorted(t, until)) + 1)
        times.append(t)
        states.append(y)
        if has_stalled(t[-1], dt):
            break
    t, y = np.concatenate(times), np.concatenate(states)
    advanced = np.diff(t, prepend=-np.inf) > 0
    return Path(t[advanced], y[advanced], dt, used)


def _record_block(field: Keyed, params: dict, stepper: Stepper, t: Array, dt: Array, y: Array, until: Array) -> tuple:
    def rates(t: Array, state: State) -> State:
        return State(split(evaluate(field, t, join(state.y), params)))

    def step(carry: tuple, _: Any) -> tuple:
        t, dt, state, solver_state = carry
        t1 = jnp.minimum(t + dt, until)
        attempt = stepper.attempt(rates, t, t1, state, solver_state, 1.0)
        dt = jnp.where(t < until, next_step(stepper, attempt, jnp.minimum(dt, until - t), dt, t + dt > until), dt)
        t, state, solver_state = select(
            attempt.accepted & (t < until), (t1, attempt.state, attempt.solver_state), (t, state, solver_state)
        )
        return (t, dt, state, solver_state), (t, join(state.y))

    dt = jnp.where(dt > 0, dt, stepper.first_step(y, evaluate(field, t, y, params)))
    state = State(split(y))
    times: Array
    states: Array
    (_, dt, _, _), (times, states) = lax.scan(step, (t, dt, state, stepper.start(rates, t, dt, state)), length=BLOCK)
    return times, states, dt
