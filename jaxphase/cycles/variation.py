"""A cycle's derivatives with respect to parameters, by implicit differentiation of its collocation equations."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..continuation.collocation import INTEGRATION, NODES, NODES_WITH_START, solve_periodic, solve_stages
from ..continuation.piecewise import Piecewise, interpolating
from ..ensemble.compilation import call_on_host, in_blocks
from ..systems.angles import TURN
from ..systems.arguments import is_traced
from ..systems.differentials import with_derivative_of
from ..systems.functions import Keyed
from ..systems.system import System, evaluate
from .cycle import LimitCycle, orbit_of
from .harmonics import first_harmonics
from .orbit import Orbit, sample

_ROWS = 1024


class _Change(NamedTuple):
    """For one direction of the parameters. Each is named as in a cycle."""

    period: Any
    origin: Any
    states: np.ndarray
    gradient: np.ndarray


def varying(cycle: LimitCycle, system: System) -> LimitCycle:
    """`cycle`, as a function of the traced parameters of `system`."""
    traced = {name: value for name, value in system.params.items() if is_traced(value)}
    if not traced:
        return cycle
    orbit, gradient = orbit_of(cycle)
    still = {name: np.zeros_like(value) for name, value in orbit.dynamics.params.items()}
    changes = [
        _change(cycle, orbit, gradient, still | {name: unit.reshape(value.shape)})
        for name, value in traced.items()
        for unit in np.eye(value.size)
    ]
    values = jnp.concatenate([jnp.ravel(value).astype(float) for value in traced.values()])
    slopes = _Change(*(np.stack(parts, axis=-1) for parts in zip(*changes, strict=True)))

    def moving(value: Any, slope: np.ndarray) -> Array:
        return with_derivative_of(jnp.asarray(value), slope @ values)

    def table(known: Piecewise, slope: np.ndarray) -> Piecewise:
        padding = [(0, len(known.coefficients) - len(slope)), *[(0, 0)] * 3]
        return Piecewise(known.breaks, moving(known.coefficients, np.pad(slope, padding)))

    def unknown(value: np.ndarray) -> Array:
        """Zero would pass for a derivative."""
        return with_derivative_of(jnp.asarray(value), jnp.full(value.shape, jnp.nan * jnp.sum(values), value.dtype))

    return dataclasses.replace(
        cycle,
        system=system,
        period=moving(cycle.period, slopes.period),
        multipliers=unknown(cycle.multipliers),
        exponents=unknown(cycle.exponents),
        _origin=moving(cycle._origin, slopes.origin),
        _states=table(cycle._states, slopes.states),
        _gradient=table(cycle._gradient, slopes.gradient),
    )


def _change(cycle: LimitCycle, orbit: Orbit, gradient: Piecewise, direction: dict) -> _Change:
    rates, jacobians = orbit.along(NODES)
    pushed, _ = _moved(orbit, NODES, 0 * rates, direction)
    sources = [orbit.lengths[:, None, None] * (INTEGRATION @ part) for part in (rates, pushed)]
    local = solve_stages(orbit.lengths, jacobians, np.stack(sources, axis=-1))
    maps, by_period, by_push = local[..., :-2], local[..., -2], local[..., -1]
    starts, stretch = solve_periodic(maps[:, -1], by_period[:, -1], by_push[:, -1], rates[-1, -1], 0.0)
    stages = np.einsum("jkab,jb->jka", maps, starts) + by_period * stretch + by_push
    states = interpolating(orbit.breaks, NODES_WITH_START, np.concatenate([starts[:, None], stages], axis=1))

    index = cycle.system.states.index(cycle.observable)
    flat = np.zeros(len(orbit.scale), bool)
    first, change = (first_harmonics(orbit.breaks, curve, flat).coefficients[index] for curve in (orbit.curve, states))
    turned = _gradient_change(orbit, gradient, states, stretch, direction)
    return _Change(
        orbit.period * stretch, (change / first).imag, states.coefficients * orbit.scale, turned / orbit.scale
    )


def _gradient_change(
    orbit: Orbit, gradient: Piecewise, states: Piecewise, stretch: float, direction: dict
) -> np.ndarray:
    """The adjoint equation again, backwards in time, driven by the change of its Jacobian."""
    nodes, omega = 1 - NODES, TURN / orbit.period
    rates, jacobians = (values[::-1] for values in orbit.along(nodes))
    pushed, bent = (values[::-1] for values in _moved(orbit, nodes, sample(states, nodes), direction))
    z, lengths = sample(gradient, nodes)[::-1], orbit.lengths[::-1]
    source = lengths[:, None, None] * (INTEGRATION @ np.einsum("jka,jkab->jkb", z, bent + stretch * jacobians))
    local = solve_stages(lengths, jacobians.swapaxes(-1, -2), source[..., None])
    maps, driven = local[..., :-1], local[..., -1]
    # z . f = omega holds for all parameters, which fixes the multiple of z that is left open.
    speeds = -omega * stretch - np.sum(z * pushed, axis=-1)
    column = rates[:, -1] * lengths[:, None] / (orbit.period * np.abs(rates).max())
    ends, _ = solve_periodic(maps[:, -1], column, driven[:, -1], rates[-1, -1], speeds[-1, -1])
    stages = np.einsum("jkab,jb->jka", maps, ends) + driven
    terms = stages * rates
    miss = np.abs(terms.sum(axis=-1) - speeds).max()
    # Where a kink or a jump moves with the parameter, a term is missing above, and that shows here.
    resolved = not orbit.jumps and miss <= 1e-6 * (np.abs(terms).max() + np.abs(speeds).max()) + 1e-12 * omega
    values = np.concatenate([ends[:, None], stages], axis=1)[::-1]
    return interpolating(orbit.breaks, 1 - NODES_WITH_START, values).coefficients * (1.0 if resolved else np.nan)


def _moved(orbit: Orbit, nodes: np.ndarray, shift: np.ndarray, direction: dict) -> tuple[np.ndarray, np.ndarray]:
    """The change of the scaled field and of its Jacobian, as the states and the parameters move."""
    scale, dynamics = orbit.scale, orbit.dynamics
    kernel = functools.partial(call_on_host, _directional, dynamics.field, dynamics.params, direction)
    rows = tuple((values * scale).reshape(-1, len(scale)) for values in (orbit.sample(nodes), shift))
    rates, jacobians = in_blocks(lambda block: kernel(*block), rows, _ROWS)
    return rates.reshape(shift.shape) / scale, jacobians.reshape(*shift.shape, -1) * scale / scale[:, None]


def _directional(field: Keyed, params: dict, direction: dict, y: Array, shift: Array) -> tuple[Array, Array]:
    def both(y: Array, params: dict) -> tuple[Array, Array]:
        return evaluate(field, 0.0, y, params), jax.jacfwd(lambda y: evaluate(field, 0.0, y, params))(y)

    return jax.vmap(lambda y, shift: jax.jvp(both, (y, params), (shift, direction))[1])(y, shift)
