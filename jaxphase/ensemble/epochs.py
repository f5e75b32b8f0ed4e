"""The steps of all lanes between two reviews."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..tapes.fusing import FusedStep
from ..tapes.tape import UntapeableError
from .observer import Inputs, Lane
from .solvers import RUNGE_KUTTA
from .stepper import Stepper
from .taylor import Taylor
from .trajectory import Ensemble


class Layout(NamedTuple):
    """What is compiled into a kernel, besides the ensemble."""

    lanes: int
    capacity: int  # points in the queue, padding included
    stride: int  # steps between tests of whether any lane still moves
    fuses: bool = False  # whether the device can run a step as one loop
    traced: bool = False  # whether the kernel is part of a user's function


def over_lanes(method: Callable) -> Callable:
    return jax.vmap(method, in_axes=-1, out_axes=-1)


def advance(layout: Layout, ensemble: Ensemble, shared: Inputs, own: Inputs, lanes: Lane, busy: Array) -> Lane:
    stop, terms = over_lanes(lambda lane, own: ensemble.prepare(lane, eqx.combine(own, shared)))(lanes, own)
    stop = jnp.where(busy, stop, lanes.t)
    terms, axes = _unbatch_shared(terms, shared)
    step, carry, current = repeating(
        layout,
        lambda stepper, carry, fixed: dataclasses.replace(ensemble, stepper=stepper).step(*carry, *fixed),
        ensemble.stepper,
        (lanes, jax.vmap(ensemble.start_solver, (-1, axes), -1)(lanes, terms)),
        (stop, terms),
        (-1, axes),
    )
    steps = min(layout.stride, ensemble.observer.longest_stride)

    def unfinished(state: tuple) -> Array:
        done, lanes = state[0], current(state[1])[0]
        return (done < ensemble.observer.epoch) & jnp.any(lanes.t < over_lanes(ensemble.limit)(lanes, stop))

    def stride(state: tuple) -> tuple:
        return state[0] + steps, lax.fori_loop(0, steps, lambda _, carry: step(carry), state[1])

    return current(lax.while_loop(unfinished, stride, (jnp.zeros(()), carry))[1])[0]


def repeating(
    layout: Layout, step: Callable, stepper: Stepper, carry: Any, fixed: Any, axes: Any
) -> tuple[Callable, Any, Callable]:
    """`step(stepper, carry, fixed)` for all lanes, on another form of the carry; that form of it; and the way back.

    The lane axis is the last of every leaf of `carry`, and as `axes` has it for `fixed`.
    """
    if layout.fuses and not stepper.keeps_state:
        # A tape passes over barriers, where it would have to keep the divisions that stand in for them.
        plain = functools.partial(step, dataclasses.replace(stepper, barriers=True))
        own = jax.tree.map(lambda axis: axis is not None, axes, is_leaf=lambda axis: axis is None)
        with contextlib.suppress(UntapeableError):
            fused = FusedStep(plain, carry, fixed, own, batchable=layout.traced)
            return fused, fused.rows, fused.carry
    if isinstance(stepper.solver, Taylor):
        # As thousands of small loops, a series would take minutes to compile.
        stepper = dataclasses.replace(stepper, solver=RUNGE_KUTTA)
    mapped = jax.vmap(functools.partial(step, stepper), (-1, axes), -1)
    return lambda carry: mapped(carry, fixed), carry, lambda carry: carry


def _unbatch_shared(terms: tuple, shared: Inputs) -> tuple[tuple, tuple]:
    """Shared parameters enter a step as scalars, not as a copy for each lane. Also returns the lane axes."""
    (params, pieces), directions = terms
    axes = {name: -1 if value is None else None for name, value in shared.params.items()}
    params = {name: params[name] if value is None else value for name, value in shared.params.items()}
    return ((params, pieces), directions), ((axes, -1), -1)
