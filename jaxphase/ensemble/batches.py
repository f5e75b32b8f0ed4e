"""Running a batch of any shape: in padded chunks from the host, or whole inside a user's trace."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import PointLimitError
from ..systems.arguments import AnyArray, is_traced
from .compilation import call_compiled, default_devices, device_named, keeps_barriers
from .lanes import Layout, run_lanes
from .observer import Inputs
from .placement import local_cores, placement, run_jobs
from .trajectory import Ensemble

MAX_POINTS = 100_000_000
MAX_RECORDED_VALUES = 2**30

# A CPU's lanes must stay within its cache. A GPU needs many, and few tests that the host must wait for.
_CPU = Layout(lanes=256, capacity=4096, stride=4)
_GPU = Layout(lanes=16384, capacity=131072, stride=16)
_CHUNK_VALUES = {_CPU: 2**22, _GPU: 2**26}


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


def _device_layout() -> Layout:
    return _CPU if default_devices()[0].platform == "cpu" else _GPU


_traced_kernel = jax.jit(run_lanes, static_argnums=0)


def _run_whole(ensemble: Ensemble, shared: Inputs, queue: Inputs, batch: Batch) -> dict[str, AnyArray]:
    capacity = max(batch.size, 1)

    def rows(leaf: AnyArray) -> AnyArray:
        own = leaf.shape[max(len(batch.shape), 1) :]
        return leaf.reshape((capacity, *own)) if batch.size else jnp.zeros((1, *own))

    base = _device_layout()
    layout = Layout(min(base.lanes, capacity), capacity, base.stride)
    outputs = _traced_kernel(layout, ensemble, shared, jax.tree.map(rows, queue), np.int32(batch.size))
    return {name: values[: batch.size] for name, values in outputs.items()}


def _run_chunks(ensemble: Ensemble, shared: Inputs, queue: Inputs, batch: Batch) -> dict[str, AnyArray]:
    base = _device_layout()
    axes = batch.shape or (1,)
    width = ensemble.observer.slots * ensemble.observer.record_size
    width += sum(math.prod(leaf.shape[len(axes) :]) for leaf in jax.tree.leaves(queue))
    capacity = min(base.capacity, 2 ** int(math.log2(max(_CHUNK_VALUES[base] / width, 8))))
    layout = Layout(int(min(base.lanes, capacity, ensemble.observer.most_lanes)), capacity, base.stride)

    # Equal chunks, a whole number for each worker, but none too small to fill the lanes.
    workers = local_cores() if base is _CPU else len(default_devices())
    chunks = workers * math.ceil(batch.size / (capacity * workers))
    chunks = min(chunks, math.ceil(batch.size / layout.lanes))
    bounds = list(itertools.pairwise(batch.size * index // chunks for index in range(chunks + 1)))
    device_ids = itertools.cycle([(device.platform, device.id) for device in default_devices()])

    def job(low: int, high: int) -> tuple:
        index = np.unravel_index(np.minimum(np.arange(low, low + capacity), high - 1), axes)
        rows = jax.tree.map(lambda leaf: leaf[index], queue)
        return layout, next(device_ids), ensemble, shared, rows, high - low

    report = placement.get().report or (lambda finished, queued: None)
    report(0, batch.size)
    outputs: dict[str, np.ndarray] = {}
    for (low, high), chunk in zip(bounds, run_jobs(_run_chunk, itertools.starmap(job, bounds), workers), strict=True):
        for name, values in chunk.items():
            if name not in outputs:
                outputs[name] = np.empty((batch.size, *values.shape[1:]), values.dtype)
            outputs[name][low:high] = values
        report(high - low, 0)
    return outputs


def _run_chunk(
    layout: Layout, device_id: tuple[str, int], ensemble: Ensemble, shared: Inputs, queue: Inputs, count: int
) -> dict[str, np.ndarray]:
    device = device_named(device_id)
    stepper = dataclasses.replace(ensemble.stepper, barriers=keeps_barriers(device))
    ensemble = dataclasses.replace(ensemble, stepper=stepper)
    outputs = call_compiled(run_lanes, layout, device, ensemble, shared, queue, np.int32(count))
    return {name: values[:count] for name, values in outputs.items()}
