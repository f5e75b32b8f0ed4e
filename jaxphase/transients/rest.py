"""`rest_state`."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..continuation.equilibria import by_real_part
from ..continuation.family import require_concrete_flow
from ..ensemble.batches import find_batch
from ..ensemble.compilation import call_on_host, in_blocks
from ..ensemble.inputs import swept_params
from ..ensemble.observer import Inputs
from ..ensemble.solving import solve
from ..ensemble.status import BAD_INPUT, DIVERGED, NOT_CONVERGED, OK, PointResult, tally
from ..systems.arguments import frozen, is_traced
from ..systems.flow import Flow
from ..systems.functions import Keyed
from ..systems.integrator import Integrator, overlay
from ..systems.spelling import any_case
from ..systems.system import evaluate, pinned_field

_ROWS, _ITERATIONS = 256, 12
_WAITS = (1.0, 10.0, 100.0, 1e3, 1e4, 1e5)
_MOST_STEPS = 20_000


class RestState(PointResult):
    """The result of `rest_state`.

    Attributes:
        y: The states, of shape `(..., n)`; NaN where the model doesn't come to rest.
        eigenvalues: Those of the Jacobian there, by falling real part.
        status: A `Status` code for each.
        system, params: What was computed.
    """

    y: np.ndarray
    eigenvalues: np.ndarray
    status: np.ndarray
    system: Flow
    params: dict[str, np.ndarray]

    def __repr__(self) -> str:
        return f"RestState({self.y if self.y.ndim == 1 else f'y {self.y.shape}'}: {tally(self.status)})"


@any_case
def rest_state(
    system: Flow, params: Mapping[str, Any] | None = None, *, integrator: Integrator | None = None
) -> RestState:
    """The stable equilibrium at which the model's start ends up. It runs on the host.

    The trajectory is followed until Newton's method converges from it at once, to an equilibrium that is stable.

    Args:
        system: A model with a start.
        params: Parameter values that replace the model's. Arrays broadcast to a batch.
        integrator: Numerical settings, as for `solve`. By default each stage of the wait gets 20,000 steps.
    """
    require_concrete_flow(system, "rest_state")
    if is_traced(params):
        raise TypeError("rest states are found on the host: give params concrete values, outside jit, vmap and grad")
    values = swept_params(system, params)
    shape, n = find_batch(Inputs(system.start, values), system.params).shape, len(system.states)
    size = math.prod(shape)
    swept = {
        name: np.broadcast_to(values[name], shape + (own := np.shape(system.params[name]))).reshape(size, *own)
        for name in params or ()
    }
    y, rest = np.tile(np.asarray(system.start), (size, 1)), np.full((size, n), np.nan)
    eigenvalues, status = np.full((size, n), np.nan, complex), np.full(size, NOT_CONVERGED, np.int8)
    for column in swept.values():
        status[~np.isfinite(column).all(axis=tuple(range(1, column.ndim)))] = BAD_INPUT
    settings, pending = overlay(Integrator(max_steps=_MOST_STEPS), integrator), np.flatnonzero(status == NOT_CONVERGED)
    for wait in (0.0, *_WAITS):
        if not len(pending):
            break
        own = {name: column[pending] for name, column in swept.items()}
        if wait:
            run = solve(system, y[pending], wait, params=own, integrator=settings)
            y[pending], status[pending] = run.ys, np.where(run.status == DIVERGED, DIVERGED, NOT_CONVERGED)
        found, spectra = _stable_roots(system, y[pending], own)
        good = ~np.isnan(found[:, 0])
        rest[pending[good]], eigenvalues[pending[good]], status[pending[good]] = found[good], spectra[good], OK
        pending = pending[~good & ~np.isnan(y[pending, 0])]
    kept = {name: values[name].copy() for name in params or ()}
    return frozen(
        RestState(rest.reshape(*shape, n), eigenvalues.reshape(*shape, n), status.reshape(shape), system, kept)
    )


def _stable_roots(system: Flow, y: np.ndarray, swept: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    field = pinned_field(system)
    shared = {name: value for name, value in swept_params(system).items() if name not in swept}
    roots, jacobians, direct = in_blocks(lambda block: call_on_host(_newton, field, shared, *block), (swept, y), _ROWS)
    spectra = by_real_part(np.linalg.eigvals(np.where(direct[:, None, None], jacobians, 0.0)))
    return np.where((direct & (spectra[:, 0].real < 0))[:, None], roots, np.nan), spectra


def _newton(field: Keyed, shared: dict, swept: dict, y: Array) -> tuple[Array, Array, Array]:
    def one(y: Array, own: dict) -> tuple[Array, Array, Array]:
        def rates(y: Array) -> Array:
            return evaluate(field, jnp.zeros(()), y, shared | own)

        def improve(y: Array, _: None) -> tuple[Array, Array]:
            change = jnp.linalg.solve(jax.jacfwd(rates)(y), rates(y))
            return y - change, change

        root, changes = lax.scan(improve, y, length=_ITERATIONS)
        size = jnp.abs(root) + jnp.abs(y) + 1e-6 * jnp.max(jnp.abs(root) + jnp.abs(y)) + 1e-300
        steps = jnp.max(jnp.abs(changes) / size[None], axis=1)
        # If the first step lands nearly on the root, the flow is nearly linear all the way there.
        direct = (steps[-1] < 1e-10) & (steps[1] <= 0.1 * steps[0] + 1e-10)
        jacobian = jax.jacfwd(rates)(root)
        return root, jacobian, direct & jnp.all(jnp.isfinite(jacobian))

    return jax.vmap(one)(y, swept)
