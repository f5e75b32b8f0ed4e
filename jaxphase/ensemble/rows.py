"""Batches of plain fixed-length work, which needs no lanes: in padded chunks from the host, or whole in a trace."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..systems.arguments import AnyArray, is_traced
from .compilation import call_compiled, default_devices, device_named
from .placement import local_cores, placement, run_jobs

# The values that a chunk works on: within a CPU's cache, or enough to fill a GPU.
_CPU_VALUES, _GPU_VALUES = 2**13, 2**22


def map_rows(
    function: Callable, static: Hashable, common: Any, rows: Any, shape: tuple[int, ...], width: int
) -> dict[str, AnyArray]:
    """`function(static, common, row)` for the scalars of `rows` broadcast to `shape`. A row works on `width` values."""
    size, traced = math.prod(shape), is_traced((common, rows))
    xp = jnp if traced else np
    rows = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, shape).ravel(), rows)
    if traced or not size:
        outputs = _whole((function, static), common, rows)
    else:
        outputs = _in_chunks((function, static), jax.tree.map(np.asarray, common), rows, size, width)
    return {name: values.reshape(shape + values.shape[1:]) for name, values in outputs.items()}


def _mapped(work: tuple, common: Any, rows: Any) -> dict[str, jax.Array]:
    function, static = work
    return jax.vmap(functools.partial(function, static, common))(rows)


_whole = jax.jit(_mapped, static_argnums=0)


def _in_chunks(work: tuple, common: Any, rows: Any, size: int, width: int) -> dict[str, np.ndarray]:
    devices = default_devices()
    on_cpu = devices[0].platform == "cpu"
    length = max((_CPU_VALUES if on_cpu else _GPU_VALUES) // width, 1)
    length = length if on_cpu else min(length, 1 << (size - 1).bit_length())
    names = itertools.cycle([(device.platform, device.id) for device in devices])

    def job(low: int) -> tuple:
        index = np.minimum(np.arange(low, low + length), size - 1)
        return work, next(names), common, jax.tree.map(lambda leaf: leaf[index], rows)

    report = placement.get().report or (lambda finished, queued: None)
    chunks: list[dict] = []
    report(0, size)
    for chunk in run_jobs(_run_chunk, map(job, range(0, size, length)), local_cores() if on_cpu else len(devices)):
        report(min(length, size - len(chunks) * length), 0)
        chunks.append(chunk)
    return {name: np.concatenate([chunk[name] for chunk in chunks])[:size] for name in chunks[0]}


def _run_chunk(work: tuple, device_id: tuple[str, int], common: Any, rows: Any) -> dict[str, np.ndarray]:
    return call_compiled(_mapped, work, device_named(device_id), common, rows)
