"""From the arguments that the ensemble functions share to the engine's inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..systems.arguments import AnyArray, brief, float_dtype, is_traced, real_array, require_known, require_type
from ..systems.flow import Flow
from ..systems.integrator import Integrator, overlay
from .stepper import DEFAULT_MAX_STEPS, DEFAULT_SOLVER


def swept_params(system: Flow, params: Mapping[str, Any] | None = None) -> dict[str, AnyArray]:
    """The model's parameters as arrays, with those in `params` replaced and perhaps given batch axes."""
    params = {} if params is None else params
    require_type("params", params, Mapping)
    require_known("params", params, system.params, "parameter")
    values = {name: real_array(f"params[{name!r}]", value) for name, value in {**system.params, **params}.items()}
    for name in params:
        own, shape = np.shape(system.params[name]), values[name].shape
        if own and shape[-len(own) :] != own:
            raise ValueError(f"params[{name!r}] must end in the parameter's shape {own}, got {shape}")
    return values


def end_time(t1: Any) -> AnyArray:
    end = real_array("t1", t1)
    if not is_traced(end) and not np.all((end >= 0) & (end < np.inf)):
        raise ValueError(f"t1 must be finite and not negative, since time runs from 0; got {brief(t1)}")
    return end


def plain_settings(system: Flow, integrator: Integrator | None, landings: int) -> Integrator:
    """The settings for a fixed horizon, with room for the `landings` that outputs and stimuli force."""
    rtol, atol = (1e-9, 1e-12) if float_dtype() == np.float64 else (1e-5, 1e-7)
    defaults = Integrator(solver=DEFAULT_SOLVER, rtol=rtol, atol=atol, max_steps=DEFAULT_MAX_STEPS + landings)
    return overlay(overlay(defaults, system.integrator), integrator)
