"""Where in a region to put the samples, and what each one weighs."""

import numpy as np

from ..systems.angles import wrap
from ..systems.regions import Section, coordinates_at, states_at
from .precision import LOOSEST, Precision, Prober

_PIECES = 8
# The share of the samples that stays uniform, which bounds every weight.
_UNIFORM_SHARE = 0.3
# The phases that the search may compute, for each sample.
_SEARCH_BUDGET = 3
_GOLDEN = (5**0.5 - 1) / 2


def uniform_samples(section: Section, count: int) -> tuple[np.ndarray, np.ndarray]:
    """States and weights: the centres of equal cells on a line, or a Halton sequence in a plane or box."""
    if len(section.labels) == 1:
        return _states(section, (np.arange(count)[:, None] + 0.5) / count), np.full(count, 1 / count)
    from scipy.stats import qmc  # slow to import

    return _states(section, qmc.Halton(len(section.labels), rng=0).random(count)), np.full(count, 1 / count)


def concentrated_samples(
    probe: Prober, section: Section, count: int, finest_move: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Importance sampling on a line, with an equal share for the steep cells of each scale.

    The density is settled before the samples are drawn and is nowhere zero. So a steep place that the search
    misses costs precision, and causes no bias.
    """
    scale = probe.cycle._near.scale
    length = float(np.linalg.norm(np.ptp(section.ranges) * section.directions[0] / scale))
    # A steep sheet that meets the line at a slant is narrower along it than the move is long.
    finest = max(0.1 * float(np.linalg.norm(finest_move / scale)) / length, 1e-14)
    scales = _steep_cells(probe, section, count, finest, length)
    edges = np.unique(np.concatenate([[0, 1], *(np.append(lows, lows + width) for lows, width, _ in scales)]))
    below = edges * (_UNIFORM_SHARE if scales else 1.0)
    for lows, width, roughness in scales:
        ends = np.cumsum(roughness) / roughness.sum()
        knots = np.maximum.accumulate(np.column_stack([lows, lows + width]).ravel())
        share = np.column_stack([np.append(0, ends[:-1]), ends]).ravel()
        below += np.interp(edges, knots, share) * (1 - _UNIFORM_SHARE) / len(scales)
    # One sample in each stratum, at an offset that shares no rhythm with the cells.
    quantiles = (np.arange(count) + (0.5 + np.arange(count) * _GOLDEN) % 1) / count
    cell = np.clip(np.searchsorted(below, quantiles) - 1, 0, len(edges) - 2)
    weights = np.diff(edges)[cell] / np.diff(below)[cell]
    return _states(section, np.interp(quantiles, below, edges)[:, None]), weights / weights.sum()


def _steep_cells(
    probe: Prober, section: Section, count: int, finest: float, length: float
) -> list[tuple[np.ndarray, float, np.ndarray]]:
    """For ever smaller widths, the rising lower ends of the roughest cells, with the width and their roughness."""
    rounds = max(int(np.ceil(np.log(1 / (count * finest)) / np.log(_PIECES))), 0)
    budget = (_SEARCH_BUDGET - 1) * count
    lows, width, pieces = np.zeros(1), 1.0, count
    scales = []
    for remaining in range(rounds, -1, -1):
        width /= pieces
        grid = lows[:, None] + width * np.arange(pieces + 1)
        precision = Precision(LOOSEST, min(1e-7, width * length))
        roughness = _roughness(probe(_states(section, grid[..., None]), precision)["theta"]).ravel()
        most = budget // (remaining * (_PIECES + 1)) if remaining else len(roughness)
        chosen = np.argsort(-roughness, kind="stable")[: min(max(most, 1), np.count_nonzero(roughness))]
        if not len(chosen):
            break
        steep = np.flatnonzero(roughness)
        scales.append((grid[:, :-1].ravel()[steep], width, roughness[steep]))
        lows, pieces = grid[:, :-1].ravel()[np.sort(chosen)], _PIECES
        budget -= len(lows) * (_PIECES + 1)
    return scales


def _roughness(theta: np.ndarray) -> np.ndarray:
    """How far the change across each cell is from those beside it; 0 where the phase is nearly straight."""
    change = wrap(np.diff(theta))
    bends = np.pad(np.nan_to_num(np.abs(np.diff(change))), ((0, 0), (1, 1)))
    bend = np.maximum(bends[:, :-1], bends[:, 1:])
    basin_edge = np.isnan(theta[:, :-1]) != np.isnan(theta[:, 1:])
    return np.where(basin_edge, np.pi, np.where(bend > 0.2 * np.abs(change) + 10 * LOOSEST, bend, 0.0))


def _states(section: Section, fractions: np.ndarray) -> np.ndarray:
    return states_at(section, coordinates_at(section.ranges, fractions))
