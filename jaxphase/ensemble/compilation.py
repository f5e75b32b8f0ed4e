"""Compiling kernels with the options that suit the device, once for each shape."""

import collections
import functools
import operator
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from ..tapes.fusing import in_one_loop
from .devices import host_device

_CPU_OPTIONS: dict[str, Any] = {
    # Keep the barriers between stages through fusion. XLA aborts on a barrier inside a loop that it has
    # hoisted as "small", so that pass goes too.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
    "xla_cpu_prefer_vector_width": 512,
}
# These halve the time to compile. They lose nothing where there is little to vectorise, or one fused step.
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
_MOST_KERNELS = 512

_kernels: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


@functools.cache
def compiler_options(device: Any, quick: bool) -> dict[str, Any]:
    """The tuning options that this version of XLA knows. Without them kernels are slower, and as right."""
    if device.platform != "cpu":
        return {}
    wanted = _CPU_OPTIONS | _QUICK_OPTIONS if quick else _CPU_OPTIONS
    if _are_known(wanted, device):
        return wanted
    return {name: value for name, value in wanted.items() if _are_known({name: value}, device)}


def keeps_barriers(device: Any) -> bool:
    return "xla_disable_hlo_passes" in compiler_options(device, True)


def _are_known(options: dict[str, Any], device: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(_spec(np.zeros(1), device)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def fuses_steps(device: Any) -> bool:
    """Whether XLA takes a window of one element for a map. It does, but doesn't promise to."""

    def probe(_: None, x: Any, y: Any) -> list:
        return in_one_loop(lambda shared, own: [own[1] - shared[0], 2 * own[0]], [y[0]], [x, y], [x.dtype] * 2)

    x, y = np.arange(32.0).reshape(2, -1)
    return np.array_equal(call_compiled(probe, None, device, x, y, quick=True), [y - y[0], 2 * x])


def call_on_host(function: Callable, static: Hashable, *args: Any) -> Any:
    return call_compiled(function, static, host_device(), *args, quick=True)


def in_blocks(call: Callable, rows: Any, size: int) -> tuple[np.ndarray, ...]:
    """The arrays from `call(block)` over all `rows`. Blocks are padded to one size, so a kernel compiles once."""
    count, blocks = len(jax.tree.leaves(rows)[0]), []
    for low in range(0, count, size):
        index = np.minimum(np.arange(low, low + size), count - 1)
        blocks.append(call(jax.tree.map(operator.itemgetter(index), rows)))
    return tuple(np.concatenate(parts)[:count] for parts in zip(*blocks, strict=True))


def call_compiled(function: Callable, static: Hashable, device: Any, *args: Any, quick: bool = False) -> Any:
    """`function(static, *args)` for concrete arguments, returned as NumPy arrays."""
    args = jax.tree.map(np.asarray, args)
    return jax.tree.map(np.asarray, compiled(function, static, device, *args, quick=quick)(*args))


def compiled(function: Callable, static: Hashable, device: Any, *args: Any, quick: bool = False) -> Callable:
    """`function(static, ...)` for arguments like these NumPy arrays.

    Compiling ahead of time lets threads share one compilation, and works while the caller is being traced.
    """
    kernel = once_for_shapes(_compile, (function, static, device, quick), *args)
    return lambda *args: kernel(*jax.tree.leaves(args))


def once_for_shapes(function: Callable, static: Hashable, *args: Any) -> Any:
    """`function(static, *args)`, which must depend on the arrays' shapes and types alone."""
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    key = (function, static, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    with _lock:
        lock, found = _kernels.setdefault(key, (threading.Lock(), []))
        _kernels.move_to_end(key)
        if len(_kernels) > _MOST_KERNELS:
            _kernels.popitem(last=False)
    with lock:
        if not found:
            found.append(function(static, *args))
    return found[0]


def _compile(target: tuple, *args: Any) -> Any:
    function, static, device, quick = target
    structure: Any
    leaves, structure = jax.tree.flatten(args)

    def flat(*leaves: Any) -> Any:
        return function(static, *structure.unflatten(leaves))

    jitted = jax.jit(flat, compiler_options=compiler_options(device, quick))
    return jitted.lower(*(_spec(leaf, device) for leaf in leaves)).compile()


def _spec(leaf: np.ndarray, device: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
    return jax.ShapeDtypeStruct(leaf.shape, dtype, sharding=jax.sharding.SingleDeviceSharding(device))
