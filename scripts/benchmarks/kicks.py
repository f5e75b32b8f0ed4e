"""An (A, tau) plane against NumPy, and the memory of ever longer populations."""

import argparse
import time

import numpy as np

import jaxphase as jp

from .memory import peak_mebibytes

SIZES, TAUS = np.linspace(0.006, 1.2, 200)[:, None], (np.arange(200) + 0.5) / 200
CELLS, ITERATES, LAST = 100, 150, 20
# NumPy does this many of the plane's rows.
PEER_ROWS = 10


def numpy_row(size: float, a: float = 0.8) -> tuple[np.ndarray, np.ndarray]:
    """W and the exponent of the linear ramp's map, from the paper's formulas in the slow time."""

    def spiking(q: np.ndarray) -> np.ndarray:
        return 2 * (q - (1 - a) * np.log1p(q / (1 - a)))

    period, cutoff = 2 / a + spiking(np.sqrt(2.0)), max(1 - size**2, 0) ** 2 - 1
    theta, logs, W = np.tile((np.arange(CELLS) + 0.5) / CELLS, (len(TAUS), 1)), 0.0, 0.0
    for step in range(ITERATES):
        y = a * period * theta - 1
        weak, top = y < cutoff, np.where(y < cutoff, -y, y)
        q = np.sqrt(top + 1)
        if step >= ITERATES // 2:
            logs += np.log(np.where(y < 1, 2 * weak + a / (1 + q - a), 1)).mean(axis=1)
        theta = (np.where(y < 1, 1 - ((top - y) / a + spiking(q)) / period, theta) + TAUS[:, None]) % 1
        if step >= ITERATES - LAST:
            bins = (theta * CELLS).astype(int) + CELLS * np.arange(len(TAUS))[:, None]
            shares = np.bincount(bins.ravel(), minlength=theta.size).reshape(theta.shape) / CELLS
            entropy = -np.sum(shares * np.log(np.maximum(shares, 1e-300)), axis=1) / np.log(CELLS)
            W += (np.abs(np.exp(2j * np.pi * theta).mean(axis=1)) + 1 - entropy) / 2
    return W / LAST, logs / (ITERATES - ITERATES // 2)


def run(options: argparse.Namespace) -> dict:
    model, results = jp.models.bautin_burster(), {}
    rhythm = jp.kicks.rhythm(model)
    for duration in (8, 30, 120):
        cells = jp.kicks.population(rhythm, jp.kicks.Train(0.5, 0.1), duration)
        results[f"population for {duration} periods"] = {
            "peak MiB": peak_mebibytes(),
            "events MiB": cells.ends.nbytes / 2**20,
        }
    for name, ramp in (("saturating", model.replace(a=0.4, b=0.5)), ("linear", model)):
        start = time.perf_counter()
        diagram = jp.kicks.orbit_diagram(jp.kicks.singular_map(ramp, SIZES), TAUS, CELLS, ITERATES, last=LAST)
        results[f"{name} plane"] = {"seconds with compilation": time.perf_counter() - start}
    rows, start = slice(None, None, len(SIZES) // PEER_ROWS), time.perf_counter()
    W, exponents = np.stack([numpy_row(size) for size in SIZES[rows, 0]], axis=1)
    seconds = (time.perf_counter() - start) * len(SIZES) / PEER_ROWS
    results["NumPy on one core, scaled to the linear plane"] = {
        "seconds": seconds,
        "time over jaxphase's": seconds / results["linear plane"]["seconds with compilation"],
        "median difference in W": float(np.median(np.abs(W - diagram.W[rows]))),
        "in the exponent": float(np.median(np.abs(exponents - diagram.lyapunov[rows]))),
    }
    for name, figures in results.items():
        print(f"{name}: {', '.join(f'{label} {value:.4g}' for label, value in figures.items())}")
    return results
