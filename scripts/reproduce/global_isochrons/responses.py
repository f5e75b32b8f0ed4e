"""Hindmarsh-Rose's response to kicks in V."""

import numpy as np
from figures import panels
from matplotlib.figure import Figure

import jaxphase as jp

from .common import hindmarsh_rose


def maps() -> Figure:
    """Figures 18 to 20: the response function in state space and over the cycle, and its efficiency."""
    figure, axes = panels(1, 3)
    cycle = hindmarsh_rose()
    response = jp.response_map(cycle, "V", (-0.75, 0.75), cells=(100, 12), levels=5, max_error=4.0)
    print(f"  {response}\n  most efficient: {response.most_efficient()}\n  largest: {response.largest_shift()}")
    V, _, h = np.asarray(cycle(response.theta)).T
    axes[0].scatter(V + response.size, h, 1, response.shift, cmap="twilight_shifted", vmin=-np.pi, vmax=np.pi)
    jp.plot.cycle(cycle, ("V", "h"), ax=axes[0], color="black", linewidth=0.6)
    jp.plot.response_map(response, ax=axes[1])
    jp.plot.response_map(response, "efficiency", ax=axes[2])
    return figure


def slices_and_kicks() -> Figure:
    """Figures 21 and 22: the efficiency at four sizes, and the kicks that remove and add spikes."""
    figure, axes = panels(1, 3)
    cycle = hindmarsh_rose()
    jp.plot.iprc(cycle, ax=axes[0], label="0 (iPRC)")
    for size in (-0.01, -0.02, -0.03):
        curve = jp.response_curve(cycle, [size, 0, 0], cells=2000, max_error=1e-3)
        axes[0].plot(curve.theta, curve.shift / size, linewidth=0.8, label=size)
    axes[0].set(yscale="symlog", ylabel="efficiency", xlim=(1.06, 1.13))
    axes[0].set_xticks(ticks := [1.06, 1.08, 1.1, 1.12], map(str, ticks))
    axes[0].legend(title="size")
    ts, kicks = np.linspace(0, 600, 6000), {0.5: (1.7392, -4.042, 1.888), -0.0215: (1.5563, -2.2827, 2.0848)}
    for ax, (size, state) in zip(axes[1:], kicks.items(), strict=True):
        starts = np.array([state, np.add(state, [size, 0, 0])])
        before, after = np.asarray(jp.phase(cycle, starts, verify=True).theta)
        for label, ys in zip(("free", "kicked"), jp.solve(cycle.system, starts, 600, ts).ys, strict=True):
            ax.plot(ts, ys[:, 0], linewidth=0.8, label=label)
        shift = np.angle(np.exp(1j * (after - before)))
        ax.set(xlabel="time since the kick", ylabel="V", title=f"size {size}: shift {shift:+.6f}")
        ax.legend(loc="upper right")
    return figure
