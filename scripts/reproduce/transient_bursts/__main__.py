from figures import main

from . import __doc__ as description
from . import geometry, onsets

FIGURES = {
    "1": geometry.fast_subsystem,
    "2": geometry.equilibria,
    "4": onsets.norm,
    "5": geometry.canards,
    "7": onsets.waterfall,
    "8": onsets.plane,
    "bursters": geometry.bursters,
}

main("transient-bursts", description, FIGURES)
