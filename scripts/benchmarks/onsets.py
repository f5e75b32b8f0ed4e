"""One onset against SciPy's `solve_bvp` on its canard, and all of the onset curves over their grid."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.integrate

import jaxphase as jp

MODEL, PULSE = jp.models.polynomial_burster(), jp.Pulse("x", 0.02, 0, 15)
PLANE = {"b": (0.1, 3.0), "h": (0.9, 1.1)}
# By bisection in 170-bit arithmetic.
ONSET = 1.07256274795533994


def rates(state: np.ndarray, b: float, drive: float) -> np.ndarray:
    x, y, z = state
    return np.array([-1.1 * x**3 + 2 * x**2 - y - b * z + drive, x**2 - y, 0.01 * (0.2 * x + 0.01 - 0.2 * z)])


def scipy_canard(onset: Any) -> float:
    """From the bump that precedes the spike, raise the end value of x to the onset's. Its start isn't timed."""
    step = len(onset.values) - 1 - int(np.argmax(onset.ends[::-1, 0] > 0.21))
    (times, states), s = onset.orbit(step), np.linspace(0, 1, 200)
    both = (15 * s, 15 + onset.t_offs[step] * s)
    guess = np.array([np.interp(part, times, state) for part in both for state in states.T])
    free = [onset.values[step], onset.t_offs[step]]
    for x_end in np.linspace(onset.ends[step, 0], onset.ends[onset.fold, 0], 59):
        solution = scipy.integrate.solve_bvp(
            lambda s, u, p: np.vstack([15 * rates(u[:3], p[0], 0.02), p[1] * rates(u[3:], p[0], 0)]),
            lambda a, b, p, x_end=x_end: np.array(
                [*rates(a[:3], p[0], 0), *(a[3:] - b[:3]), rates(b[3:], p[0], 0)[0], b[3] - x_end]
            ),
            *(s, guess, free),
            tol=1e-6,
            max_nodes=20000,
        )
        s, guess, free = solution.x, solution.y, solution.p
    return free[0] if solution.success else np.nan


def timed(function: Callable) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def run(options: argparse.Namespace) -> dict:
    whole, cold = timed(lambda: jp.transients.onset(MODEL, PULSE, 2, "b", start=1.0))
    onset, warm = timed(lambda: jp.transients.onset(MODEL, PULSE, 2, "b"))
    value, peer = timed(lambda: scipy_canard(whole))
    grid = {"b": np.linspace(*PLANE["b"], 200), "h": np.linspace(*PLANE["h"], 150)[:, None]}
    _, counting = timed(lambda: jp.transients.spike_count(MODEL, PULSE, 700, grid))
    _, curves = timed(lambda: [jp.transients.onset_curve(MODEL, PULSE, spike, PLANE) for spike in range(2, 10)])
    results = {
        "first call, s": cold,
        "warm onset, s": warm,
        "its error": abs(onset.value - ONSET),
        "solve_bvp on the canard alone, s": peer,
        "solve_bvp's error": abs(value - ONSET),
        "solve_bvp's time over jaxphase's": peer / warm,
        "200 x 150 counts, s": counting,
        "curves of spikes 2 to 9, s": curves,
    }
    print(*(f"{name}: {figure:.3g}" for name, figure in results.items()), sep="\n")
    return results
