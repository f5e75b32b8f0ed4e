"""A model's function and its derivatives, by autodiff, for NumPy code on the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax import Array

from ..ensemble.compilation import call_on_host, in_blocks
from ..ensemble.inputs import swept_params
from ..ensemble.recording import Path, record
from ..ensemble.stepper import Stepper
from ..systems.functions import Keyed
from ..systems.system import System, evaluate, pinned_field

_ROWS, _ENTRIES = 1024, 2**18  # the most states, and entries of their Jacobians, in one call


class Dynamics:
    def __init__(self, system: System) -> None:
        self.states = system.states
        self.field = pinned_field(system)
        self.params = swept_params(system)

    def linearise(self, y: np.ndarray, t: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The field and its Jacobian at states of shape (..., n)."""
        rates, jacobians = self._on_rows(_linearise, y, t, int(np.clip(_ENTRIES // y.shape[-1] ** 2, 8, _ROWS)))
        return rates.reshape(y.shape), jacobians.reshape(*y.shape, -1)

    def rates(self, y: np.ndarray, t: Any = 0.0) -> np.ndarray:
        if y.shape[-1] ** 2 * _ROWS <= _ENTRIES:
            # Needless Jacobians cost less than compiling a second kernel.
            return self.linearise(y, t)[0]
        return self._on_rows(_rates, y, t, _ROWS)[0].reshape(y.shape)

    def _on_rows(self, kernel: Callable, y: np.ndarray, t: Any, size: int) -> tuple[np.ndarray, ...]:
        rows = y.reshape(-1, y.shape[-1]), np.broadcast_to(t, y.shape[:-1]).ravel()
        return in_blocks(lambda block: call_on_host(kernel, self.field, self.params, *block), rows, size)

    def follow(self, stepper: Stepper, y0: np.ndarray, **limits: Any) -> Path:
        return record(self.field, self.params, stepper, y0, **limits)

    def equilibrium(self, guess: np.ndarray, magnitude: np.ndarray) -> np.ndarray | None:
        """The one that a root finder reaches from `guess`, for states of the given sizes."""

        def scaled(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rates, jacobian = self.linearise((x - 10) * magnitude)
            return rates / magnitude, jacobian * magnitude / magnitude[:, None]

        # Shifted, because the solver's tolerance is relative and equilibria often lie at the origin.
        found = scipy.optimize.root(scaled, guess / magnitude + 10, jac=True, options={"xtol": 1e-13, "maxfev": 50})
        rates, jacobian = scaled(found.x)
        if not np.isfinite(jacobian).all() or not np.all(np.abs(rates) <= 1e-11 * np.abs(jacobian).sum(axis=1)):
            return None
        return (found.x - 10) * magnitude

    def describe(self, y: np.ndarray) -> str:
        return "(" + ", ".join(f"{name}={value:.6g}" for name, value in zip(self.states, y, strict=True)) + ")"


def _rates(field: Keyed, params: dict, y: Array, t: Array) -> tuple[Array]:
    return (jax.vmap(lambda y, t: evaluate(field, t, y, params))(y, t),)


def _linearise(field: Keyed, params: dict, y: Array, t: Array) -> tuple[Array, Array]:
    def both(y: Array, t: Array) -> tuple[Array, Array]:
        return evaluate(field, t, y, params), jax.jacfwd(lambda y: evaluate(field, t, y, params))(y)

    return jax.vmap(both)(y, t)
