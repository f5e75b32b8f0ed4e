"""A step of every lane as a single compiled loop.

XLA makes a loop for each output, and either stores what they share or computes it again for each. The one place
where it keeps many results in registers is the combining function of a `reduce_window`. With a window of one
element, that is a map over the rows, and the initial values bring in the scalars that all lanes share.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import exp, log, power
from .scalarising import arguments_for, elements, inputs_like, scalarise
from .tape import Tape, UntapeableError, computed, needed_for

# Beyond these, one long loop takes longer to compile than many short ones.
_MOST_NODES, _MOST_ROWS = 12_000, 160
_VECTORISED: dict[str | None, Callable] = {"exp": exp, "log": log, "pow": power}


def in_one_loop(
    function: Callable, scalars: Sequence, rows: Sequence[Array], dtypes: Sequence[np.dtype]
) -> list[Array]:
    """The rows of `function(scalars, elements)`, whose results have the given `dtypes`."""
    # A window has as many initial values and results as rows, of the same types, so the lists are filled up.
    places = [_places([value.dtype for value in values]) for values in (scalars, rows)] + [_places(dtypes)]
    slots = list(dict.fromkeys(place for group in places for place in group))

    def filled(values: Sequence, own: list, filler: Callable) -> list:
        given = dict(zip(own, values, strict=True))
        return [given[slot] if slot in given else filler(slot[0]) for slot in slots]

    def picked(values: Sequence, own: list) -> list:
        return [values[slots.index(place)] for place in own]

    def zero(dtype: np.dtype) -> np.ndarray:
        return np.zeros((), dtype)

    def spare_row(dtype: np.dtype) -> Array:
        return next((row for row in rows if row.dtype == dtype), np.zeros(rows[0].shape, dtype))  # type: ignore[return-value]

    def combine(initial: list, elements: list) -> list:
        return filled(function(picked(initial, places[0]), picked(elements, places[1])), places[2], zero)

    operands, initial = filled(rows, places[1], spare_row), filled(scalars, places[0], zero)
    return picked(lax.reduce_window(operands, initial, combine, (1,), (1,), "VALID"), places[2])


def _places(dtypes: Sequence[np.dtype]) -> list[tuple[np.dtype, int]]:
    counts: collections.Counter = collections.Counter()
    return [(np.dtype(dtype), (counts.update([dtype]), counts[dtype])[1]) for dtype in dtypes]


class FusedStep:
    """`step(carry, fixed) -> carry` for one lane, to be repeated on all.

    Every leaf of `carry` has the lane axis last, and so have those of `fixed` for which `own` is true. Between
    steps the carry is a list of `rows`, one for each number that a step changes.

    Raises:
        UntapeableError: if the step is too long, or isn't a straight line of scalar operations.
    """

    def __init__(self, step: Callable, carry: Any, fixed: Any, own: Any, *, batchable: bool) -> None:
        structure: Any
        self._structure: Any
        self._leaves, self._structure = jax.tree.flatten(carry)
        self._lanes = self._leaves[0].shape[-1]
        leaves, structure = jax.tree.flatten((carry, fixed))
        per_lane = [True] * len(self._leaves) + jax.tree.leaves(jax.tree.broadcast(own, fixed))
        avals = [
            jax.ShapeDtypeStruct(leaf.shape[: leaf.ndim - lanes], leaf.dtype)
            for leaf, lanes in zip(leaves, per_lane, strict=True)
        ]
        traced = jax.make_jaxpr(step)(*structure.unflatten(avals))
        tape = Tape(4 * _MOST_NODES)
        held, getters = arguments_for(tape, traced.consts)
        given = [inputs_like(tape, aval, varies=index < len(self._leaves)) for index, aval in enumerate(avals)]
        self._before, self._after = given[: len(self._leaves)], scalarise(tape, traced.jaxpr, [*held, *given])
        self._updates = {
            old: new
            for before, after in zip(self._before, self._after, strict=True)
            for old, new in zip(before.flat, after.flat, strict=True)
            if old is not new
        }
        self._nodes = needed_for(self._updates.values())
        used = {node for node in self._nodes if node.primitive is None and node.value is None} | set(self._updates)
        if len(self._nodes) > _MOST_NODES or len(used) > _MOST_ROWS:
            raise UntapeableError("it is too long for one loop")
        for nodes, leaf in zip(given, leaves, strict=True):
            getters |= elements(nodes, leaf)
        values = {node: get() for node, get in getters.items() if node in used}
        self.rows = [values.pop(node) for node in self._updates]
        if batchable:
            # `vmap` refuses initial values that differ over its batch.
            values = {node: jnp.broadcast_to(value, self._lanes) for node, value in values.items()}
        self._scalars = {node: value for node, value in values.items() if not value.ndim}
        self._fixed = {node: value for node, value in values.items() if value.ndim}

    def __call__(self, rows: list[Array]) -> list[Array]:
        def step(scalars: list, elements: list) -> list:
            inputs = zip([*self._scalars, *self._updates, *self._fixed], [*scalars, *elements], strict=True)
            values = dict(inputs)
            for node in self._nodes:
                if node not in values:
                    operands = [values[operand] for operand in node.operands]
                    faster = _VECTORISED.get(node.name) if node.dtype == np.float64 and node.varies else None
                    values[node] = faster(*operands) if faster else computed(node, *operands)
            return [values[node] for node in self._updates.values()]

        dtypes = [row.dtype for row in rows]
        return in_one_loop(step, list(self._scalars.values()), [*rows, *self._fixed.values()], dtypes)

    def carry(self, rows: list[Array]) -> Any:
        changed = dict(zip(self._updates, rows, strict=True))

        def gathered(leaf: Array, nodes: np.ndarray) -> Array:
            if not any(node in changed for node in nodes.flat):
                return leaf
            old = leaf.reshape(nodes.size, self._lanes)
            parts = [changed[node] if node in changed else old[index] for index, node in enumerate(nodes.flat)]
            return jnp.stack(parts).reshape(leaf.shape) if nodes.ndim else parts[0]

        return self._structure.unflatten(map(gathered, self._leaves, self._before))
