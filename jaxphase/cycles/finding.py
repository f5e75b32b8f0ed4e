"""`limit_cycle`."""

from typing import Any

import jax
import numpy as np

from ..continuation.collocation import NODES, WEIGHTS
from ..continuation.piecewise import places
from ..ensemble.stepper import is_adaptive
from ..errors import NoCycleError
from ..systems.angles import TURN
from ..systems.arguments import float_dtype, is_traced, read_only, require_known, require_type
from ..systems.flow import Flow, checked_start
from ..systems.integrator import Integrator, overlay
from .adjoint import phase_curvature, resolve
from .cycle import LimitCycle
from .dynamics import Dynamics
from .floquet import floquet_spectrum
from .neighbourhood import Neighbourhood, measure_drift, relative_floor, spread_anchors
from .orbit import Orbit, PolishError
from .search import find_orbit, flat_states

# Below this share of a state's oscillation, its first harmonic is taken for zero.
_LEAST_HARMONIC = 1e-5
_SMALLEST_TABLE = 2048


def limit_cycle(
    system: Flow, observable: str | None = None, *, start: Any = None, integrator: Integrator | None = None
) -> LimitCycle:
    """Find the limit cycle that attracts `start`, with its least period and its Floquet multipliers.

    The model is simulated until the trajectory closes. Newton's method then polishes the loop by collocation,
    on a mesh that is refined until orbit and phase response are resolved. This runs on the host, so call it
    outside `jit`.

    Args:
        system: An autonomous model with a continuous field.
        observable: The state that sets the zero of phase. By default the model's, or else the state with the
            strongest first harmonic.
        start: A state in the cycle's basin. By default the model's.
        integrator: Settings for the simulation, and for later analyses of this cycle.

    Raises:
        errors.NoCycleError: or, where the cause is known, its subclass `RestStateError`, `NeutralOrbitError`,
            `ChaosError` or `ForcedSystemError`.
    """
    require_type("system", system, Flow)
    observable = system.observable if observable is None else observable
    require_known("observable", [] if observable is None else [observable], system.states, "state")
    if start is None and system.start is None:
        raise ValueError("start is needed: give the Flow or limit_cycle a state in the cycle's basin")
    start = checked_start(system.start if start is None else start, system.states)
    settings = overlay(system.integrator, integrator)
    require_adaptive(settings)
    if is_traced((system, start)):
        raise TypeError("limit_cycle needs concrete values: call it outside jit, vmap and grad, and pass the cycle in")
    if float_dtype() != np.float64:
        raise RuntimeError("limit_cycle needs float64; unset JAX_ENABLE_X64")

    dynamics = Dynamics(system)
    orbit, magnitude = find_orbit(dynamics, start, settings)
    try:
        orbit, gradient = resolve(orbit)
    except PolishError as error:
        raise NoCycleError(f"the trajectory closes, but {error}. Is the field discontinuous?") from None
    flat = flat_states(np.ptp(orbit.curve(orbit.breaks), axis=0) * orbit.scale, magnitude)
    floor = relative_floor(orbit, flat)
    observable, mean, coefficient = _first_harmonic(orbit, flat, observable)
    logs, directions = floquet_spectrum(orbit)
    multipliers = np.concatenate([[1], directions * np.exp(logs)])

    room = _SMALLEST_TABLE
    while room < len(orbit.lengths):
        room *= 4
    curvature = phase_curvature(orbit, gradient)
    cycle = LimitCycle(
        period=float(orbit.period),
        multipliers=multipliers if np.any(np.abs(directions.imag) > 1e-9) else multipliers.real.copy(),
        exponents=np.concatenate([[0], logs / orbit.period]),
        system=system,
        observable=observable,
        integrator=settings,
        _states=orbit.curve.scaled(orbit.scale).padded(room),
        _gradient=gradient.scaled(1 / orbit.scale).padded(room),
        _origin=float(np.angle(coefficient)),
        _mean=mean,
        _harmonic=abs(coefficient),
        _near=Neighbourhood(
            orbit.scale,
            floor,
            np.pad(curvature, ((0, room - len(curvature)), (0, 0), (0, 0))),
            spread_anchors(orbit),
            # An unresolved multiplier is far below any that matters.
            float(np.fmin(-logs[0], 700.0)),
            *measure_drift(orbit, gradient, floor, Integrator(solver=settings.solver, max_step=settings.max_step)),
        ),
    )
    return jax.tree.map(lambda leaf: read_only(leaf) if isinstance(leaf, np.ndarray) else leaf, cycle)


def require_adaptive(settings: Integrator) -> None:
    if settings.solver is not None and not is_adaptive(settings.solver):
        raise ValueError(
            f"integrator: cycles and phases need a solver with an error estimate, got {type(settings.solver).__name__}"
        )


def _first_harmonic(orbit: Orbit, flat: np.ndarray, observable: str | None) -> tuple[str, float, complex]:
    """The observable's name, mean and first Fourier coefficient."""
    names = orbit.dynamics.states
    weights = (np.diff(orbit.breaks)[:, None] * WEIGHTS).ravel()
    values = orbit.sample(NODES).reshape(len(weights), -1) * orbit.scale
    means = weights @ values
    coefficients = (weights * np.exp(-1j * TURN * places(orbit.breaks, NODES).ravel())) @ (values - means)
    spread = np.sqrt(weights @ (values - means) ** 2)
    strength = np.divide(np.abs(coefficients), spread, out=np.zeros(len(names)), where=~flat)
    # Rounded, so that a tie goes to the first state whatever the rounding errors.
    best = int(np.argmax(np.round(strength / strength.max(), 6)))
    index = best if observable is None else names.index(observable)
    if strength[index] < _LEAST_HARMONIC:
        advice = f"use observable={names[best]!r}" if strength[best] >= _LEAST_HARMONIC else "nor has any other state"
        raise ValueError(
            f"observable {names[index]!r} has no first harmonic on this cycle, so it can't set the phase; {advice}"
        )
    return names[index], float(means[index]), complex(coefficients[index])
