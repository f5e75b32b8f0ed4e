from figures import main

from . import __doc__ as description
from . import coefficients, pictures, responses

FIGURES = {
    "1": pictures.smooth,
    "2": pictures.lorenz_sections,
    "3": pictures.lorenz_sensitivity,
    "5": pictures.map_patterns,
    "10": coefficients.maps,
    "11": coefficients.table_3,
    "11-steep": coefficients.concentrated,
    "11-early": coefficients.at_the_papers_horizons,
    "12": responses.reliability,
    "13": responses.fractal_curve,
}

main("fractal-isochrons", description, FIGURES)
