"""Compiling kernels with the options that suit the device, once for each shape."""

import collections
import functools
import operator
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

_CPU_OPTIONS: dict[str, Any] = {
    # Keep the barriers between stages through fusion. XLA aborts on a barrier inside a loop that it has
    # hoisted as "small", so that pass goes too.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
    "xla_cpu_prefer_vector_width": 512,
}
# The older code generator compiles in half the time, and loses nothing where there is little to vectorise.
_SMALL_KERNEL_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_MOST_KERNELS = 256

_kernels: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def default_devices() -> list[Any]:
    """The device that the user made JAX's default, or else all local ones."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def device_named(name: tuple[str, int]) -> Any:
    """Devices don't pickle, so a job gives its own by platform and number."""
    devices = jax.local_devices(backend=name[0])
    return next((device for device in devices if device.id == name[1]), devices[0])


@functools.cache
def compiler_options(device: Any, small: bool) -> dict[str, Any]:
    """The tuning options that this version of XLA knows. Without them kernels are slower, and as right."""
    if device.platform != "cpu":
        return {}
    wanted = _CPU_OPTIONS | _SMALL_KERNEL_OPTIONS if small else _CPU_OPTIONS
    return {name: value for name, value in wanted.items() if _is_known(name, value, device)}


def keeps_barriers(device: Any) -> bool:
    return "xla_disable_hlo_passes" in compiler_options(device, False)


@functools.cache
def _is_known(name: str, value: Any, device: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(_spec(np.zeros(1), device)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def host_device() -> Any:
    """The CPU, where one trajectory runs best, unless JAX was told not to use it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_devices()[0]


def call_on_host(function: Callable, static: Hashable, *args: Any) -> Any:
    return call_compiled(function, static, host_device(), *args, small=True)


def in_blocks(call: Callable, rows: Any, size: int) -> tuple[np.ndarray, ...]:
    """The arrays from `call(block)` over all `rows`. Blocks are padded to one size, so a kernel compiles once."""
    count, blocks = len(jax.tree.leaves(rows)[0]), []
    for low in range(0, count, size):
        index = np.minimum(np.arange(low, low + size), count - 1)
        blocks.append(call(jax.tree.map(operator.itemgetter(index), rows)))
    return tuple(np.concatenate(parts)[:count] for parts in zip(*blocks, strict=True))


def call_compiled(function: Callable, static: Hashable, device: Any, *args: Any, small: bool = False) -> Any:
    """`function(static, *args)` for concrete arguments, returned as NumPy arrays.

    Compiling ahead of time lets threads share one compilation, and works while the caller is being traced.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    leaves = [np.asarray(leaf) for leaf in leaves]
    key = (function, static, device, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def flat(*leaves: Any) -> Any:
        return function(static, *structure.unflatten(leaves))

    with _lock:
        if key not in _kernels:
            jitted = jax.jit(flat, compiler_options=compiler_options(device, small))
            _kernels[key] = jitted.lower(*(_spec(leaf, device) for leaf in leaves)).compile()
            if len(_kernels) > _MOST_KERNELS:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        kernel = _kernels[key]
    return jax.tree.map(np.asarray, kernel(*leaves))


def _spec(leaf: np.ndarray, device: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
    return jax.ShapeDtypeStruct(leaf.shape, dtype, sharding=jax.sharding.SingleDeviceSharding(device))
