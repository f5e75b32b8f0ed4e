"""Slow-fast dissection: the bifurcations of a burster's fast subsystem, with its trajectory laid over them."""

from .curves import bifurcation_curves
from .dissection import dissect
from .manifolds import stable_manifold

__all__ = ["bifurcation_curves", "dissect", "stable_manifold"]
