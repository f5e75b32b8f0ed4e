"""A flow's field and its derivatives, by autodiff, for NumPy code on the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..ensemble.compilation import call_compiled, host_device
from ..ensemble.inputs import swept_params
from ..ensemble.recording import Path, record
from ..ensemble.stepper import Stepper
from ..systems.flow import Flow, evaluate, pinned_field
from ..systems.functions import Keyed

_ROWS = 1024


class Dynamics:
    def __init__(self, system: Flow) -> None:
        self.states = system.states
        self.field = pinned_field(system)
        self.params = swept_params(system)

    def linearise(self, y: np.ndarray, t: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The field and its Jacobian at states of shape (..., n)."""
        return self._map(_linearise, y, np.broadcast_to(t, y.shape[:-1]))

    def rates(self, y: np.ndarray, t: Any = 0.0) -> np.ndarray:
        return self.linearise(y, t)[0]

    def hessians(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The second derivatives of `weights . field`."""
        return self._map(_hessians, y, weights)[0]

    def follow(self, stepper: Stepper, y0: np.ndarray, **limits: Any) -> Path:
        return record(self.field, self.params, stepper, y0, **limits)

    def describe(self, y: np.ndarray) -> str:
        return "(" + ", ".join(f"{name}={value:.6g}" for name, value in zip(self.states, y, strict=True)) + ")"

    def _map(self, kernel: Callable, y: np.ndarray, extra: np.ndarray) -> Any:
        """Apply a kernel in blocks of one size, so that it is compiled once."""
        shape = y.shape[:-1]
        y = y.reshape(-1, y.shape[-1])
        extra = np.asarray(extra, float).reshape(len(y), *extra.shape[len(shape) :])
        blocks = []
        for low in range(0, len(y), _ROWS):
            rows = np.minimum(np.arange(low, low + _ROWS), len(y) - 1)
            blocks.append(call_compiled(kernel, self.field, host_device(), self.params, y[rows], extra[rows]))
        joined = (np.concatenate(parts)[: len(y)] for parts in zip(*blocks, strict=True))
        return tuple(values.reshape(shape + values.shape[1:]) for values in joined)


def _linearise(field: Keyed, params: dict, y: Array, t: Array) -> tuple[Array, Array]:
    def both(y: Array, t: Array) -> tuple[Array, Array]:
        return evaluate(field, t, y, params), jax.jacfwd(lambda y: evaluate(field, t, y, params))(y)

    return jax.vmap(both)(y, t)


def _hessians(field: Keyed, params: dict, y: Array, weights: Array) -> tuple[Array]:
    def weighted(y: Array, weights: Array) -> Array:
        return jnp.sum(weights * evaluate(field, jnp.zeros(()), y, params))

    return (jax.vmap(jax.hessian(weighted))(y, weights),)
