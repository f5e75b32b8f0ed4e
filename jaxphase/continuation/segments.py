"""Boundary value problems for an orbit segment, by collocation on an adaptive mesh.

The segment's duration is free. A change in it goes mostly to the intervals where the orbit is slowest, so spikes
keep their place on the mesh while a slow passage grows, and continuation can take long steps.
"""

import abc
import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .arclength import Equations, StallError
from .collocation import INTEGRATION, NODES_WITH_START, STAGES, solve_stages
from .piecewise import Piecewise, interpolating, places

# For the top Chebyshev term of an interval. Values at the breaks are far more accurate.
_TOLERANCE, _MOST_EXCESS = 1e-7, 100.0
# Over more e-folds than this, Radau's method would lose an unstable direction.
_MOST_GROWTH = 5.0
_FEWEST_INTERVALS, _MOST_INTERVALS = 6, 5000


class Conditions(NamedTuple):
    """Residuals, and their derivatives."""

    values: np.ndarray
    by_start: np.ndarray
    by_end: np.ndarray
    by_free: np.ndarray


@dataclasses.dataclass(frozen=True)
class Segment(Equations):
    """The unknowns are the start, every stage, the stretch of time, and last the `free` parameters."""

    durations: np.ndarray  # of the intervals, at no stretch
    give: np.ndarray  # each one's relative growth with the stretch
    fixed: int  # the leading intervals, whose total duration is given
    states: int
    free: int

    @abc.abstractmethod
    def rates(self, stages: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The field at the stages, and its derivatives by the state and by the free parameters."""

    @abc.abstractmethod
    def conditions(self, start: np.ndarray, end: np.ndarray, free: np.ndarray) -> Conditions:
        """One for each state and for each free parameter."""

    @functools.cached_property
    def weights(self) -> np.ndarray:
        values = self.states * (1 + STAGES * len(self.durations))
        stretch = self.durations @ self.give / self.durations.sum()
        return np.concatenate([np.full(values, self.states / values), [stretch**2], np.ones(self.free)])

    def packed(self, values: np.ndarray, free: np.ndarray, stretch: float = 0.0) -> np.ndarray:
        """From values of shape (intervals, 1 + STAGES, n)."""
        return np.concatenate([values[0, 0], values[:, 1:].ravel(), [stretch], free])

    def values(self, u: np.ndarray) -> np.ndarray:
        stages = u[self.states : -1 - self.free].reshape(-1, STAGES, self.states)
        return np.concatenate([np.vstack([u[: self.states], stages[:-1, -1]])[:, None], stages], axis=1)

    def end(self, u: np.ndarray) -> np.ndarray:
        return u[-1 - self.free - self.states : -1 - self.free]

    def lengths(self, u: np.ndarray) -> np.ndarray:
        return self.durations * np.exp(self.give * u[-1 - self.free])

    def curve(self, u: np.ndarray) -> Piecewise:
        """Over time."""
        return interpolating(np.append(0, np.cumsum(self.lengths(u))), NODES_WITH_START, self.values(u))

    def newton(self, u: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, values, lengths, free = self.states, self.values(u), self.lengths(u), u[-self.free :]
        rates, by_state, by_free = self.rates(values[:, 1:], free)
        travel = lengths[:, None, None] * (INTEGRATION @ rates)
        moved = lengths[:, None, None, None] * np.einsum("kl,jlaf->jkaf", INTEGRATION, by_free)
        stretched, defect = self.give[:, None, None] * travel, values[:, :1] - values[:, 1:] + travel
        # Each stage's change, as a linear function of that of its interval's start, of the scalars, and of 1.
        local = solve_stages(
            lengths, by_state, np.concatenate([stretched[..., None], moved, defect[..., None]], axis=-1)
        )
        along = np.einsum("jka,jkac->jc", row[n : -1 - self.free].reshape(defect.shape), local)
        border = np.concatenate([along[:, :n].ravel(), np.zeros(n), along[:, n:-1].sum(axis=0) + row[-1 - self.free :]])
        border[:n] += row[:n]
        conditions = self.conditions(values[0, 0], values[-1, -1], free)
        right = np.zeros((len(border), 2))
        right[:, 0] = np.concatenate([local[:, -1, :, -1].ravel(), -conditions.values, [-along[:, -1].sum()]])
        right[-1, 1] = 1.0
        solution = _solved(local[:, -1, :, :-1], conditions, border, right)

        starts, scalars = solution[: -1 - self.free - n].reshape(-1, n, 2), solution[-1 - self.free :]
        changes = local[..., :n] @ starts[:, None] + local[..., n:-1] @ scalars
        changes[..., 0] += local[..., -1]
        return tuple(np.concatenate([starts[0], changes.reshape(-1, 2), scalars]).T)

    def is_resolved(self, u: np.ndarray) -> bool:
        return bool(self.curve(u).truncation().max() <= _MOST_EXCESS * _TOLERANCE)

    def adapted(self, u: np.ndarray, tangent: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        curve, free = self.curve(u), u[-self.free :]
        rates, jacobians, _ = self.rates(self.values(u)[:, 1:], free)
        growth = np.linalg.eigvals(jacobians[:, STAGES // 2]).real.max(axis=1) * self.lengths(u) / _MOST_GROWTH
        needed = np.maximum((curve.truncation().max(axis=1) / _TOLERANCE) ** (1 / STAGES), growth)
        breaks, fixed = _equidistributed(curve.breaks, np.clip(1.1 * needed, 0.5, 8.0), self.fixed)
        slowness = 1 / (np.linalg.norm(rates, axis=-1).mean(axis=1) + 1e-300)
        give = np.interp((breaks[1:] + breaks[:-1]) / 2, (curve.breaks[1:] + curve.breaks[:-1]) / 2, slowness)
        give[:fixed] = 0.0
        give = give / give.max()
        new = dataclasses.replace(self, durations=np.diff(breaks), give=give, fixed=fixed)
        nodes = places(breaks, NODES_WITH_START)
        direction = interpolating(curve.breaks, NODES_WITH_START, self.values(tangent))(nodes)
        stretch = tangent[-1 - self.free] * (self.lengths(u) @ self.give) / (new.durations @ give)
        return new, new.packed(curve(nodes), free), new.packed(direction, tangent[-self.free :], stretch)


def _equidistributed(breaks: np.ndarray, needed: np.ndarray, fixed: int) -> tuple[np.ndarray, int]:
    """Breaks with `needed` intervals in place of each old one. The end of the fixed part stays a break."""
    # A neighbour's feature may move in during the next step.
    padded = np.pad(needed / np.diff(breaks), 1, mode="edge")
    needed = np.maximum(needed, np.minimum(0.5 * np.maximum(padded[:-2], padded[2:]) * np.diff(breaks), 2 * needed))
    total, parts = np.append(0, np.cumsum(needed)), []
    if total[-1] > _MOST_INTERVALS:
        raise StallError(f"the orbit needs over {_MOST_INTERVALS} intervals")
    for low, high in ((0, fixed), (fixed, len(needed))):
        count = max(int(np.ceil(total[high] - total[low])), _FEWEST_INTERVALS) if high > low else 0
        parts.append(np.interp(np.linspace(total[low], total[high], count + 1), total, breaks)[1:])
    return np.concatenate([[0.0], *parts]), len(parts[0])


def _solved(steps: np.ndarray, conditions: Conditions, border: np.ndarray, right: np.ndarray) -> np.ndarray:
    """One sparse factorisation with pivoting, which is stable however much the steps contract or expand."""
    intervals, n, width = steps.shape
    inner, size = intervals * n, len(border)
    scalars = np.arange(inner + n, size)
    columns = np.hstack([np.arange(inner).reshape(intervals, n), np.tile(scalars, (intervals, 1))])
    edges = np.concatenate([np.arange(n), inner + np.arange(n), scalars[1:]])
    blocks = [
        (np.arange(inner).repeat(width), columns.repeat(n, axis=0), -steps),
        (np.arange(inner), np.arange(inner) + n, np.ones(inner)),
        (np.arange(inner, size - 1).repeat(len(edges)), np.tile(edges, size - 1 - inner), np.hstack(conditions[1:])),
        (np.full(size, size - 1), np.arange(size), border),
    ]
    rows, places, entries = (np.concatenate([block.ravel() for block in part]) for part in zip(*blocks, strict=True))
    if not np.isfinite(entries).all():
        return np.full_like(right, np.nan)
    matrix = scipy.sparse.csc_array((entries, (rows, places)), shape=(size, size))
    try:
        factors = scipy.sparse.linalg.splu(matrix)
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error
    solution = factors.solve(right)
    return solution + factors.solve(right - matrix @ solution)
