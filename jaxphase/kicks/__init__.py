"""Kick maps, and the synchrony of bursters under a common input.

Here alone, phase is a fraction of the burst period in [0, 1), counted from the end of a burst. The methods are
those of Lajoie and Shea-Brown, "Shared inputs, entrainment, and desynchrony in elliptic bursters: from slow passage
to discontinuous circle maps".
"""

from .densities import invariant_density
from .diagrams import lyapunov, orbit_diagram
from .maps import doublet
from .measured import measured_map
from .measures import synchrony
from .orbits import drive, orbit
from .periods import rhythm
from .populations import Train, population
from .search import best_train
from .singular import singular_map

__all__ = [
    "Train",
    "best_train",
    "doublet",
    "drive",
    "invariant_density",
    "lyapunov",
    "measured_map",
    "orbit",
    "orbit_diagram",
    "population",
    "rhythm",
    "singular_map",
    "synchrony",
]
