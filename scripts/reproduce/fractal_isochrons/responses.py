"""Section V: what fractal isochrons do to the response to a pulse."""

import numpy as np
from figures import panels
from matplotlib.figure import Figure

import jaxphase as jp

from .cases import BURSTERS, cycle_of


def reliability() -> Figure:
    """Figure 12 and Tables IV and V: the spread of phase that a jitter of 1e-6 in a common pulse causes."""
    results = [jp.reliability(cycle_of(name)) for name in BURSTERS]
    for title, over_neurons in (("Table IV, mean", np.nanmean), ("Table V, largest", np.nanmax)):
        print(f"  {title:<18}", *(f"{size:>8g}" for size in results[0].sizes), "     all  failed")
        for name, result in zip(BURSTERS, results, strict=True):
            row = (*over_neurons(result.spread, axis=1), over_neurons(result.spread))
            print(f"  {name:<18}", *(f"{value:>8.1e}" for value in row), f"{np.sum(~result.ok):>7}")
    figure, (left, middle, right) = panels(1, 3)
    left.semilogy(BURSTERS, [np.nanmax(result.spread) for result in results], "^", label="largest")
    left.semilogy(BURSTERS, [np.nanmean(result.spread) for result in results], "o", label="mean")
    for offset, limit in enumerate((1e-5, 1e-4, 1e-3), -1):
        shares = [result.share_above(limit).mean() for result in results]
        middle.bar(np.arange(len(BURSTERS)) + offset / 4, shares, 1 / 4, label=f"above {limit:g}")
    for ax, label in ((left, "spread of phase"), (middle, "share of the neurons")):
        ax.set_xticks(range(len(BURSTERS)), BURSTERS, rotation=30, ha="right")
        ax.set_ylabel(label)
        ax.legend()
    jp.plot.reliability(results[-1], ax=right).set_title(BURSTERS[-1])
    return figure


def fractal_curve() -> Figure:
    """Figure 13: the elliptic Morris-Lecar burster's response to a kick of 1 mV, and two close-ups."""
    figure, axes = panels(1, 3)
    cycle, centre = cycle_of("ML elliptic"), 0.0
    for reach, ax in zip((np.pi, np.pi / 30, np.pi / 900), axes, strict=True):
        theta = np.linspace(centre - reach, centre + reach, 1500)
        response = jp.phase_response(cycle, theta, [1.0, 0.0, 0.0], tol=1e-3)
        print(f"  {response}", flush=True)
        jp.plot.response_curve(response, ax=ax, linewidth=0.6)
        if reach < np.pi:
            ax.set_xticks(ticks := np.linspace(theta[0], theta[-1], 3), [f"{tick:.4f}" for tick in ticks])
            ax.set_xlim(theta[0], theta[-1])
        # On to the roughest stretch.
        bends = np.abs(np.sin(np.nan_to_num(np.diff(response.shift, 2)) / 2))
        centre = theta[1 + np.convolve(bends, np.ones(50), "same").argmax()]
    return figure
