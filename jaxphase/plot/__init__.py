"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from .cycles import cycle, iprc
from .fields import field, isochrons
from .responses import response_curve, response_map
from .spike_trains import spikes

__all__ = ["cycle", "field", "iprc", "isochrons", "response_curve", "response_map", "spikes"]
