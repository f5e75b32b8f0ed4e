"""Where an orbit crosses a jump in the field, as from `heav` or `where`.

A neighbour crosses a little earlier or later, which shears it by the saltation matrix. That matrix's logarithm is
added to the Jacobian of the mesh interval that holds the crossing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..continuation.piecewise import Piecewise
from ..ensemble.compilation import call_on_host, in_blocks
from ..systems.functions import Keyed
from ..systems.system import evaluate
from ..tapes.scalarising import inputs_like, scalarise
from ..tapes.tape import Tape, UntapeableError, computed, needed_for
from .dynamics import Dynamics

_MOST_NODES, _ROWS = 100_000, 1024
# As a share of the orbit's size: how far to either side the field is compared, and the least jump in its own size.
_ASIDE, _LEAST_JUMP = 1e-9, 1e-10


class Jump(NamedTuple):
    s: float
    interval: int
    logarithm: np.ndarray  # of the saltation matrix


def _switches(field: Keyed, params: dict, y: Array) -> Array:
    """Functions of the state that change sign wherever the field makes another choice."""
    traced = jax.make_jaxpr(lambda y, params: evaluate(field, 0.0, y, params))(y, params)
    tape, arguments = Tape(_MOST_NODES), jax.tree.leaves((y, params))
    given = [inputs_like(tape, leaf, varies=not place) for place, leaf in enumerate(arguments)]
    try:
        nodes = needed_for(scalarise(tape, traced, given)[0].flat)
    except UntapeableError:
        nodes = []
    choices = [node for node in nodes if node.varies and node.name in ("lt", "le", "gt", "ge", "sign", "floor", "ceil")]
    choices = [node for node in choices if node.operands[0].dtype.kind == "f"]
    needed = needed_for(operand for node in choices for operand in node.operands)
    places = {
        node: (leaf, index) for own, leaf in zip(given, arguments, strict=True) for index, node in np.ndenumerate(own)
    }
    values: dict = {}
    for node in needed:
        operands = (values[operand] for operand in node.operands)
        values[node] = places[node][0][places[node][1]] if node in places else computed(node, *operands)

    def switch(name: str | None, first: Any, second: Any = 0.0) -> Array:
        return jnp.sin(jnp.pi * first) if name in ("floor", "ceil") else first - second

    return jnp.array([switch(node.name, *(values[operand] for operand in node.operands)) for node in choices])


def _with_normals(field: Keyed, params: dict, y: Array) -> tuple[Array, Array]:
    switches = functools.partial(_switches, field, params)
    return jax.vmap(switches)(y), jax.vmap(jax.jacfwd(switches))(y)


@functools.lru_cache(64)
def _has_switches(field: Keyed, states: int, shapes: tuple) -> bool:
    params = {name: np.zeros(shape) for name, shape in shapes}
    return bool(jax.eval_shape(functools.partial(_switches, field), params, np.zeros(states)).size)


def find_jumps(dynamics: Dynamics, curve: Piecewise, scale: np.ndarray) -> list[Jump]:
    """Along a closed, scaled curve; at most one for each interval."""
    shapes = tuple((name, value.shape) for name, value in dynamics.params.items())
    if not _has_switches(dynamics.field, len(scale), shapes):
        return []

    def switches(y: np.ndarray) -> tuple[np.ndarray, ...]:
        return in_blocks(
            lambda block: call_on_host(_with_normals, dynamics.field, dynamics.params, block), y * scale, _ROWS
        )

    above = switches(curve(curve.breaks[:-1]))[0] > 0
    interval, which = np.nonzero(above != np.roll(above, -1, axis=0))
    if not len(interval):
        return []
    each = np.arange(len(which))
    s = _bisected(lambda s: (switches(curve(s))[0][each, which] > 0) == above[interval, which], curve.breaks, interval)
    y, velocity = curve.evaluate(*curve.locate(s))
    normals = switches(y)[1][each, which] * scale
    aside = _ASIDE * velocity / np.abs(velocity).max(axis=1, keepdims=True)
    # Two distances on each side, so that the field's smooth change cancels.
    far_back, back, on, far_on = (dynamics.rates((y + steps * aside) * scale) / scale for steps in (-2, -1, 1, 2))
    before, after = 2 * back - far_back, 2 * on - far_on
    found = []
    for index, (normal, rate, jump) in enumerate(zip(normals, before, after - before, strict=True)):
        speed, change = normal @ rate, normal @ jump
        if np.abs(jump).max() > _LEAST_JUMP * np.abs(rate).max() and speed * (speed + change) > 0:
            logarithm = np.outer(jump, normal) * (np.log1p(change / speed) / change if change else 1 / speed)
            found.append(Jump(s[index], interval[index], logarithm))
    return list({jump.interval: jump for jump in found}.values())


def _bisected(is_before: Callable, breaks: np.ndarray, interval: np.ndarray) -> np.ndarray:
    low, high = breaks[interval], breaks[interval + 1]
    while np.max(high - low) > 1e-15:
        middle = (low + high) / 2
        low, high = np.where(before := is_before(middle), middle, low), np.where(before, high, middle)
    return high
