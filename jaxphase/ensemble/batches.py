"""Running a batch of any shape: in padded chunks from the host, or whole inside a user's trace."""

import dataclasses
import functools
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import PointLimitError
from ..systems.arguments import AnyArray, float_dtype, is_traced
from .chunks import Sizes, run_chunks
from .compilation import compiled, fuses_steps, keeps_barriers, once_for_shapes
from .devices import default_devices, local_hardware, power_of_two
from .epochs import Layout
from .lanes import Chunk, first_loop, loop_shapes, run_epochs
from .observer import Inputs
from .placement import Caller, Outputs, hardware
from .trajectory import Ensemble

MAX_POINTS = 100_000_000
MAX_RECORDED_VALUES = 2**30

_FIRST_EPOCHS, _SLICE_SECONDS = 4, 0.4
_MOST_FUSED_STATES = 20


@dataclasses.dataclass(frozen=True)
class Batch:
    """The broadcast shape of the inputs, and for each of their leaves how many trailing axes are its own."""

    shape: tuple[int, ...]
    ranks: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def own_shape(self, leaf: AnyArray, rank: int) -> tuple[int, ...]:
        return leaf.shape[leaf.ndim - rank :]


def find_batch(inputs: Inputs, defaults: dict[str, Any]) -> Batch:
    """`defaults` are the model's parameters, whose shapes say what is swept."""
    ranks = jax.tree.map(lambda _: 1, inputs)._replace(params={name: np.ndim(defaults[name]) for name in defaults})
    shapes = {
        jax.tree_util.keystr(path).lstrip("."): leaf.shape[: leaf.ndim - rank]
        for (path, leaf), rank in zip(jax.tree.leaves_with_path(inputs), jax.tree.leaves(ranks), strict=True)
    }
    try:
        batch = Batch(np.broadcast_shapes(*shapes.values()), tuple(jax.tree.leaves(ranks)))
    except ValueError:
        listed = ", ".join(f"{name.replace('forcing', 'stimulus')} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch shapes must broadcast together, got {listed}") from None
    require_within_limit(batch.size)
    return batch


def require_within_limit(points: int) -> None:
    if points > MAX_POINTS:
        raise PointLimitError(f"{points:,} points were asked for; the limit for one call is {MAX_POINTS:,}")


def run_batch(ensemble: Ensemble, inputs: Inputs, batch: Batch) -> dict[str, AnyArray]:
    """The observer's outputs and records, and the status, each with the batch's shape in front."""
    recorded = ensemble.observer.slots * ensemble.observer.record_size
    if batch.size * recorded > MAX_RECORDED_VALUES:
        raise PointLimitError(
            f"{batch.size:,} points with {recorded:,} recorded values each pass the limit of "
            f"{MAX_RECORDED_VALUES:,} values for one call"
        )
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    # The start is always queued, so that one point and many share a kernel.
    queued = [True, *(leaf.ndim > rank for leaf, rank in zip(leaves[1:], batch.ranks[1:], strict=True))]
    shared = structure.unflatten([None if own else leaf for leaf, own in zip(leaves, queued, strict=True)])
    traced = is_traced((ensemble, inputs)) or _closes_over_tracers(ensemble, inputs)
    xp = jnp if traced else np
    queue = structure.unflatten(
        [
            xp.broadcast_to(leaf, (batch.shape or (1,)) + batch.own_shape(leaf, rank)) if own else None
            for leaf, rank, own in zip(leaves, batch.ranks, queued, strict=True)
        ]
    )
    run = _run_whole if traced or batch.size == 0 else _run_chunks
    outputs = run(ensemble, shared, queue, batch)
    return {name: values.reshape(batch.shape + values.shape[1:]) for name, values in outputs.items()}


def _closes_over_tracers(ensemble: Ensemble, inputs: Inputs) -> bool:
    functions = [ensemble.field, *(getattr(part, "function", None) for part in inputs.forcing)]
    return any(function is not None and function.holds_tracers for function in functions)


@functools.partial(jax.jit, static_argnums=0)
def _traced_kernel(layout: Layout, chunk: Chunk) -> dict[str, AnyArray]:
    loop = first_loop(layout, loop_shapes(layout, chunk), chunk.ensemble.observer.slots, jnp)
    loop = run_epochs(layout, chunk, loop, np.inf)
    return loop.outputs | loop.records


def _run_whole(ensemble: Ensemble, shared: Inputs, queue: Inputs, batch: Batch) -> dict[str, AnyArray]:
    capacity = max(batch.size, 1)

    def rows(leaf: AnyArray) -> AnyArray:
        own = leaf.shape[max(len(batch.shape), 1) :]
        return leaf.reshape((capacity, *own)) if batch.size else jnp.zeros((1, *own))

    local = local_hardware()
    layout = Layout(min(local.lanes, capacity), capacity, local.stride, fuses_steps(default_devices()[0]), traced=True)
    outputs = _traced_kernel(layout, Chunk(ensemble, shared, jax.tree.map(rows, queue), np.int32(batch.size)))
    return {name: values[: batch.size] for name, values in outputs.items()}


def _run_chunks(ensemble: Ensemble, shared: Inputs, queue: Inputs, batch: Batch) -> dict[str, AnyArray]:
    axes, workers = batch.shape or (1,), hardware()
    width = ensemble.observer.slots * ensemble.observer.record_size
    width += sum(math.prod(leaf.shape[len(axes) :]) for leaf in jax.tree.leaves(queue))
    capacity = min(workers.capacity, power_of_two(max(workers.chunk_values / width, 8)))
    # A step of many small loops needs longer ones to pay for them.
    lanes = workers.lanes * (1 if _is_small(ensemble) else 4)
    layout = Layout(int(min(lanes, capacity, ensemble.observer.most_lanes)), capacity, workers.stride)
    return run_chunks(
        _run_chunk, layout, (ensemble, shared), queue, axes, Sizes(workers.workers, layout.lanes, capacity)
    )


def _is_small(ensemble: Ensemble) -> bool:
    """Whether its step is likely to fuse into one loop."""
    return not ensemble.stepper.keeps_state and ensemble.states <= _MOST_FUSED_STATES


def _run_chunk(layout: Layout, device: Any, caller: Caller, common: tuple, queue: Inputs, count: int) -> Outputs:
    """In slices of time, between which an interrupted run can stop."""
    ensemble, shared = common
    stepper = dataclasses.replace(ensemble.stepper, barriers=keeps_barriers(device))
    chunk = jax.tree.map(np.asarray, Chunk(dataclasses.replace(ensemble, stepper=stepper), shared, queue, count))
    layout, epochs = layout._replace(fuses=fuses_steps(device)), np.asarray(_FIRST_EPOCHS, float_dtype())
    loop = first_loop(layout, once_for_shapes(loop_shapes, layout, chunk), ensemble.observer.slots, np)
    kernel = compiled(run_epochs, layout, device, chunk, loop, epochs, quick=_is_small(ensemble))
    while not caller.gone and np.any(np.asarray(loop.point) < count):
        began = time.perf_counter()
        loop = jax.block_until_ready(kernel(chunk, loop, epochs))
        epochs = np.ceil(epochs * min(_SLICE_SECONDS / (time.perf_counter() - began + 1e-6), 16))
    return {name: np.asarray(values)[:count] for name, values in (loop.outputs | loop.records).items()}
