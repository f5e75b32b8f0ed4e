"""Every step of a single trajectory, taken by the same stepper as the lanes use."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..systems.functions import Keyed
from ..systems.system import evaluate
from .compilation import call_on_host, fuses_steps, keeps_barriers
from .devices import host_device
from .epochs import Layout, repeating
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
    layout = Layout(1, 1, 1, fuses_steps(host_device()))
    times, states, dt = [np.array([t0])], [np.array([y0])], np.float64(dt0)
    used = 0
    while used < attempts and times[-1][-1] < until:
        now = times[-1][-1], dt, states[-1][-1], np.float64(until)
        t, y, dt = call_on_host(_record_block, (field, layout), params, stepper, *now)
        used += min(BLOCK, int(np.searchsorted(t, until)) + 1)
        times.append(t)
        states.append(y)
        if has_stalled(t[-1], dt):
            break
    t, y = np.concatenate(times), np.concatenate(states)
    advanced = np.diff(t, prepend=-np.inf) > 0
    return Path(t[advanced], y[advanced], dt, used)


def _record_block(plan: tuple, params: dict, stepper: Stepper, t: Array, dt: Array, y: Array, until: Array) -> tuple:
    field, layout = plan

    def rates(t: Array, state: State) -> State:
        return State(split(evaluate(field, t, join(state.y), params)))

    def step(stepper: Stepper, carry: tuple, until: Array) -> tuple:
        t, dt, state, solver_state = carry
        attempt = stepper.attempt(rates, t, jnp.minimum(t + dt, until), state, solver_state, 1.0)
        proposal = next_step(stepper, attempt, jnp.minimum(dt, until - t), dt, attempt.end == until)
        dt = jnp.where(t < until, proposal, dt)
        t, state, solver_state = select(
            attempt.accepted & (t < until), (attempt.end, attempt.state, attempt.solver_state), (t, state, solver_state)
        )
        return t, dt, state, solver_state

    dt = jnp.where(dt > 0, dt, stepper.first_step(y, evaluate(field, t, y, params)))
    start = t, dt, State(split(y)), stepper.start(rates, t, dt, State(split(y)))
    one_lane = jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], start)
    advance, carry, current = repeating(layout, step, stepper, one_lane, until, None)

    def noted(carry: Any, _: None) -> tuple:
        t, _, state, _ = current(carry := advance(carry))
        return carry, (t[0], join(state.y)[:, 0])

    times: Array
    states: Array
    carry, (times, states) = lax.scan(noted, carry, length=BLOCK)
    return times, states, current(carry)[1][0]
