"""Which solver a model gets when none is asked for."""

import functools

import diffrax
import jax

from ..systems.functions import Keyed
from ..systems.integrator import Integrator, overlay
from ..systems.system import System, evaluate, example_arguments, pinned_field
from ..tapes.series import Expansion
from ..tapes.tape import UntapeableError
from .taylor import Taylor, require_affordable

RUNGE_KUTTA = diffrax.Dopri8()


def default_solver(system: System) -> diffrax.AbstractSolver:
    """The Taylor series where there is one. A field that reads the time may hide pulses, which stages see sooner."""
    t, y, params = example_arguments(system.states, system.params)
    return Taylor() if _has_series(pinned_field(system), t, y, tuple(params.items())) else RUNGE_KUTTA


def with_short_steps(settings: Integrator) -> Integrator:
    """For a path that is interpolated between its steps, for which those of a series are too long."""
    return overlay(settings, Integrator(solver=RUNGE_KUTTA)) if isinstance(settings.solver, Taylor) else settings


@functools.lru_cache(256)
def _has_series(field: Keyed, t: jax.ShapeDtypeStruct, y: jax.ShapeDtypeStruct, params: tuple) -> bool:
    found = []

    def expand(params: dict) -> None:
        expansion = Expansion(lambda t, y: evaluate(field, t, y, params), t, y)
        require_affordable(expansion, Taylor().degree)
        found.append(expansion.is_autonomous)

    try:
        jax.eval_shape(expand, dict(params))
    except UntapeableError:
        return False
    return found[0]
