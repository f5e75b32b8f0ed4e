"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from .cycles import cycle, iarc, iprc
from .designs import interaction, stimulus_design
from .dissections import curves, dissection
from .fields import field, isochrons, isostables
from .kick_maps import cobweb, kick_map, orbit_diagram, population
from .responses import response_curve, response_map
from .sensitivities import ftle, reliability, sensitivity
from .spike_trains import spikes
from .transient_bursts import spike_count, waterfall

__all__ = [
    "cobweb",
    "curves",
    "cycle",
    "dissection",
    "field",
    "ftle",
    "iarc",
    "interaction",
    "iprc",
    "isochrons",
    "isostables",
    "kick_map",
    "orbit_diagram",
    "population",
    "reliability",
    "response_curve",
    "response_map",
    "sensitivity",
    "spike_count",
    "spikes",
    "stimulus_design",
    "waterfall",
]
