"""The elliptic Morris-Lecar burster. A `tol` of 1e-3 is finer than a figure can show."""

from figures import panels
from matplotlib.figure import Figure

import jaxphase as jp

from .common import isochrons_and_gradient

MODEL = jp.models.morris_lecar("elliptic")


def fast_and_full() -> Figure:
    """Figures 24 and 25: the fast subsystem beside the full system's slice."""
    figure, axes = panels(2, 2)
    fast = jp.phase_field(jp.limit_cycle(MODEL.freeze(h=17), "n"), max_jump=0.2, max_error=0.02)
    isochrons_and_gradient(fast, 20, *axes[:, 0], "fast subsystem, h = 17")
    full = jp.phase_field(jp.limit_cycle(MODEL), cells=25, levels=2, max_jump=0.1, max_error=0.01, tol=1e-3)
    isochrons_and_gradient(full, 20, *axes[:, 1], "full system, h = 17")
    return figure


def zoom() -> Figure:
    """Figure 26: the phase on the line (V, h) = (20, 17), ever closer to the starts of Figure 27."""
    figure, axes = panels(2, 2)
    cycle, centre = jp.limit_cycle(MODEL), 0.30710505
    ranges = [(0, 0.5), *((centre - reach, centre + reach) for reach in (1e-2, 1e-3, 1e-4))]
    for n, ax in zip(ranges, axes.flat, strict=True):
        field = jp.phase_field(cycle, {"V": 20, "n": n, "h": 17}, 200, 3, max_jump=0.05, max_error=0.02, tol=1e-3)
        print(f"  {field}", flush=True)
        jp.plot.field(field, ax=ax).locator_params("x", nbins=4)
    return figure
