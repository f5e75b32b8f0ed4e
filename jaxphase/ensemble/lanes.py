"""The lane loop: the one kernel behind every ensemble analysis.

A fixed number of lanes step side by side, each with its own time and step size. After each epoch the observer
reviews them, and finished lanes take the next points from the queue. A lane gets exactly the same steps and
reviews whatever its neighbours do, so a point's result doesn't depend on the batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .observer import Inputs, Lane, select
from .status import RUNNING
from .trajectory import Ensemble


class Layout(NamedTuple):
    """The compiled sizes of a kernel."""

    lanes: int
    capacity: int  # points in the queue, padding included
    stride: int  # steps between tests of whether any lane still moves


class _Loop(NamedTuple):
    lanes: Lane
    point: Array  # each lane's place in the queue; `count` or more if it has none
    new: Array  # the lanes that start on a new point
    again: Array  # the lanes that start their point again
    taken: Array
    outputs: dict[str, Array]
    records: dict[str, Array]


def run_lanes(layout: Layout, ensemble: Ensemble, shared: Inputs, queue: Inputs, count: Array) -> dict[str, Array]:
    """Run the first `count` points of `queue`. Each input is a leaf of `shared` or, per point, of `queue`."""

    def over_lanes(method: Callable) -> Callable:
        return jax.vmap(method, in_axes=-1, out_axes=-1)

    def fetch(point: Array) -> Inputs:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.at[point].get(mode="clip"), 0, -1), queue)

    # Jitted, so that asking for their shapes doesn't trace them a second time.
    begin = jax.jit(over_lanes(lambda own: ensemble.begin(eqx.combine(own, shared))))
    review = jax.jit(over_lanes(lambda lane, own: ensemble.review(lane, eqx.combine(own, shared))))
    prepare = over_lanes(lambda lane, own: ensemble.prepare(lane, eqx.combine(own, shared)))

    def advance(lanes: Lane, own: Inputs, busy: Array) -> Lane:
        stop, terms = prepare(lanes, own)
        stop = jnp.where(busy, stop, lanes.t)
        terms, axes = _unbatch_shared(terms, shared)

        def step(_: Any, carry: tuple) -> tuple:
            lanes, solver_state = carry
            return jax.vmap(ensemble.step, (-1, -1, -1, axes), -1)(lanes, solver_state, stop, terms)

        def unfinished(carry: tuple) -> Array:
            done, (lanes, _) = carry
            return (done < ensemble.observer.epoch) & jnp.any(lanes.t < over_lanes(ensemble.limit)(lanes, stop))

        def stride(carry: tuple) -> tuple:
            steps = min(layout.stride, ensemble.observer.longest_stride)
            return carry[0] + steps, lax.fori_loop(0, steps, step, carry[1])

        solver_state = jax.vmap(ensemble.start_solver, (-1, axes), -1)(lanes, terms)
        return lax.while_loop(unfinished, stride, (jnp.zeros(()), (lanes, solver_state)))[1][0]

    def epoch(loop: _Loop) -> _Loop:
        own = fetch(loop.point)
        lanes = over_lanes(_refill)(loop.lanes, begin(own), loop.new, loop.again)
        busy = loop.point < count
        verdict = review(advance(lanes, own, busy), own)
        ended = busy & (verdict.status != RUNNING)
        nowhere = layout.capacity
        outputs = _store(loop.outputs, (jnp.where(ended, loop.point, nowhere),), _outputs(verdict))
        records = loop.records
        if records:
            rows = jnp.where(busy & (verdict.slot >= 0), loop.point, nowhere)
            records = _store(records, (rows, verdict.slot), verdict.record)
        order = jnp.cumsum(ended, dtype=jnp.int32)
        point = jnp.where(ended, loop.taken + order - 1, loop.point)
        again = loop.again if verdict.restart is None else verdict.restart
        return _Loop(verdict.lane, point, ended, again, loop.taken + order[-1], outputs, records)

    point = jnp.arange(layout.lanes, dtype=jnp.int32)
    own = jax.eval_shape(fetch, point)
    lanes = jax.eval_shape(begin, own)
    shapes = jax.eval_shape(review, lanes, own)
    everywhere = jnp.ones(layout.lanes, bool)
    loop = _Loop(
        jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), lanes),
        *(point, everywhere, ~everywhere, jnp.int32(layout.lanes)),
        _blank((layout.capacity,), jax.eval_shape(_outputs, shapes)),
        _blank((layout.capacity, ensemble.observer.slots), shapes.record or {}),
    )
    loop = lax.while_loop(lambda loop: jnp.any(loop.point < count), epoch, loop)
    return loop.outputs | loop.records


def _refill(lane: Lane, fresh: Lane, new: Array, again: Array) -> Lane:
    fresh = fresh._replace(slack=jnp.where(new, fresh.slack, lane.slack), memory=select(new, fresh.memory, lane.memory))
    return select(new | again, fresh, lane)


def _unbatch_shared(terms: tuple, shared: Inputs) -> tuple[tuple, tuple]:
    """Shared parameters enter a step as scalars, not as a copy for each lane. Also returns the lane axes."""
    (params, pieces), directions = terms
    axes = {name: -1 if value is None else None for name, value in shared.params.items()}
    params = {name: params[name] if value is None else value for name, value in shared.params.items()}
    return ((params, pieces), directions), ((axes, -1), -1)


def _outputs(verdict: Any) -> dict[str, Array]:
    return {**verdict.result, "status": verdict.status.astype(jnp.int8)}


def _blank(leading: tuple[int, ...], shapes: dict[str, Any]) -> dict[str, Array]:
    return {
        name: jnp.full(leading + shape.shape[:-1], jnp.nan if shape.dtype.kind == "f" else 0, shape.dtype)
        for name, shape in shapes.items()
    }


def _store(buffers: dict[str, Array], index: tuple, values: dict[str, Array]) -> dict[str, Array]:
    return {
        name: buffer.at[index].set(jnp.moveaxis(values[name], -1, 0), mode="drop") for name, buffer in buffers.items()
    }
