"""How oscillators respond to perturbations: limit cycles, phase and isochrons, on JAX."""

import os

import jax

# Before anything below makes an array.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from . import errors, models
from .ensemble.solving import solve
from .ensemble.status import Status
from .io.progress import execution
from .systems.flow import Flow
from .systems.integrator import Integrator
from .systems.stimuli import Kicks, Pulse, Waveform
from .cycles.finding import limit_cycle
from .cycles.cycle import iprc, LimitCycle
from .asymptotic.evaluation import phase
