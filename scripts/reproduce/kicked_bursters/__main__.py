from figures import main

from . import __doc__ as description
from . import cells, deterministic, noisy

FIGURES = {
    "2": deterministic.trajectories,
    "6": deterministic.maps,
    "8": deterministic.diagrams,
    "9": deterministic.plane,
    "10": noisy.periods_and_maps,
    "12": noisy.diagrams,
    "14": cells.normal_form,
    "15": cells.pallidum_maps,
    "16": cells.pallidum,
    "17": cells.doublets,
}

main("kicked-bursters", description, FIGURES)
