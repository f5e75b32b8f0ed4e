"""The Bautin burster with noise."""

import functools
from typing import Any

import numpy as np
from figures import panels
from matplotlib.figure import Figure

import jaxphase as jp

from .deterministic import BAUTIN, TAUS, synchrony_and_exponent

STRENGTHS = (1e-15, 1e-9, 1e-3)


@functools.cache
def rhythm_at(strength: float) -> Any:
    return jp.kicks.rhythm(BAUTIN, noise=jp.Noise("x1", strength) if strength else None)


def periods_and_maps() -> Figure:
    """Figures 10 and 11: noisy maps, and the period, its CV and the buffer point against the noise."""
    figure, ((maps, buffer), (periods, variation)) = panels(2, 2)
    theta = (np.arange(60) + 0.5) / 60
    for index, strength in enumerate(STRENGTHS):
        m = jp.kicks.singular_map(rhythm_at(strength), 0.5)
        print(f"  {strength:g}: {m.rhythm}; y_J {m.y_J:.3f}, y_B {m.y_B:.4f}, theta_B {m.theta_B:.4f}", flush=True)
        jp.plot.kick_map(m, ax=maps, color=f"C{index}", label=f"noise {strength:g}").legend()
        maps.plot(theta, jp.kicks.measured_map(m.rhythm, 0.5, cells=60, levels=1)(theta), ".", color=f"C{index}")
    strengths = [1e-15, 1e-12, 1e-9, 1e-6, 5e-5, 1e-3, 1e-2, 1e-1]
    print(f"  5e-05: {rhythm_at(5e-5)}")
    periods.semilogx(strengths, [rhythm_at(strength).period for strength in strengths], "o-")
    variation.loglog(strengths, [rhythm_at(strength).cv for strength in strengths], "o-")
    buffer.semilogx(
        strengths[:-2], [jp.kicks.singular_map(rhythm_at(eta), 0.5).theta_B for eta in strengths[:-2]], "o-"
    )
    for ax, label in ((periods, "mean period"), (variation, "CV"), (buffer, r"$\theta_B$")):
        ax.set(xlabel="noise", ylabel=label)
    return figure


def diagrams() -> Figure:
    """Figures 12 and 13: orbit diagrams of the noisy maps, without and with jitter."""
    figure, axes = panels(4, 3, sharex=True)
    for strength, column in zip(STRENGTHS, axes.T, strict=True):
        m = jp.kicks.singular_map(rhythm_at(strength), 0.5)
        for jitter, (top, bottom) in zip((0.0, m.rhythm.cv), column.reshape(2, 2), strict=True):
            diagram = jp.kicks.orbit_diagram(m, TAUS, jitter=jitter)
            jp.plot.orbit_diagram(diagram, ax=top).set_title(f"noise {strength:g}, jitter {jitter:.2g}")
            synchrony_and_exponent(diagram, bottom)
    return figure
