"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from .cycles import cycle, iprc
from .fields import field, isochrons
from .responses import response_curve, response_map
from .sensitivities import ftle, reliability, sensitivity
from .spike_trains import spikes

__all__ = [
    "cycle",
    "field",
    "ftle",
    "iprc",
    "isochrons",
    "reliability",
    "response_curve",
    "response_map",
    "sensitivity",
    "spikes",
]
