from figures import main

from . import __doc__ as description
from . import elliptic, responses, slices, surfaces

FIGURES = {
    "2": slices.fast_and_full,
    "5": surfaces.quiescent,
    "7": slices.oblique_sections,
    "10": slices.one_isochron,
    "12": slices.line,
    "14": surfaces.bursting,
    "18": responses.maps,
    "21": responses.slices_and_kicks,
    "24": elliptic.fast_and_full,
    "26": elliptic.zoom,
}

main("global-isochrons", description, FIGURES)
