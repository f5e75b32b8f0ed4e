"""A periodic orbit on a mesh, and Newton's method for it."""

import dataclasses
import functools

import numpy as np

from ..continuation.collocation import INTEGRATION, NODES, NODES_WITH_START, solve_periodic, solve_stages
from ..continuation.piecewise import Piecewise, interpolating, places
from .dynamics import Dynamics
from .jumps import Jump, find_jumps

_MOST_ITERATIONS = 12
_JUMP_WIDTH = 2e-13


class PolishError(Exception):
    """A nearly closed loop could not be turned into a resolved periodic orbit."""


@dataclasses.dataclass(frozen=True)
class Orbit:
    """`curve(s)` is the state at time `s * period`, in units of `scale`, so that all states weigh alike."""

    dynamics: Dynamics
    curve: Piecewise
    period: float
    scale: np.ndarray

    @property
    def breaks(self) -> np.ndarray:
        return self.curve.breaks

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.breaks) * self.period

    def sample(self, fractions: np.ndarray) -> np.ndarray:
        """Scaled states at the same fractions of every interval."""
        return sample(self.curve, fractions)

    def linearise(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, jacobians = self.dynamics.linearise(scaled * self.scale)
        return rates / self.scale, jacobians * self.scale / self.scale[:, None]

    @functools.cached_property
    def jumps(self) -> list[Jump]:
        return find_jumps(self.dynamics, self.curve, self.scale)

    def along(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field and its Jacobian at the same fractions of every interval, with the effect of any jumps."""
        rates, jacobians = self.linearise(self.sample(fractions))
        for _, interval, logarithm in self.jumps:
            jacobians[interval] += logarithm / self.lengths[interval]
        return rates, jacobians

    def remeshed(self, breaks: np.ndarray, share: float = 1.0) -> "Orbit":
        """The first `share` of the orbit, on other breaks."""
        curve = interpolating(breaks, NODES_WITH_START, self.curve(share * places(breaks, NODES_WITH_START)))
        return dataclasses.replace(self, curve=curve, period=share * self.period)


def sample(curve: Piecewise, fractions: np.ndarray) -> np.ndarray:
    powers = np.vander(2 * fractions - 1, curve.coefficients.shape[1], increasing=True)
    return powers @ curve.coefficients


def polish(orbit: Orbit) -> Orbit:
    """Solve the collocation equations for the orbit and its period, with its start held in a plane."""
    normal = orbit.linearise(orbit.curve(np.ones(())))[0]
    orbit, previous = _aligned(orbit), np.inf
    for _ in range(_MOST_ITERATIONS):
        stages, (rates, jacobians) = orbit.sample(NODES), orbit.along(NODES)
        if not (np.isfinite(rates).all() and np.isfinite(jacobians).all()):
            raise PolishError("the field or its Jacobian isn't finite along it")
        travel = orbit.lengths[:, None, None] * (INTEGRATION @ rates)
        defect = np.roll(stages[:, -1:], 1, axis=0) - stages + travel
        try:
            local = solve_stages(orbit.lengths, jacobians, np.stack([travel, defect], axis=-1))
            maps, by_period, by_defect = local[..., :-2], local[..., -2], local[..., -1]
            starts, stretch = solve_periodic(
                maps[:, -1], by_period[:, -1], by_defect[:, -1], normal / np.linalg.norm(normal), 0.0
            )
        except np.linalg.LinAlgError:
            break
        change = np.einsum("jkab,jb->jka", maps, starts) + by_period * stretch + by_defect
        size = max(np.abs(change).max(), abs(stretch))
        if not size < 0.5:
            break
        values = np.concatenate([np.roll((stages + change)[:, -1:], 1, axis=0), stages + change], axis=1)
        curve = interpolating(orbit.breaks, NODES_WITH_START, values)
        orbit = _aligned(dataclasses.replace(orbit, curve=curve, period=orbit.period * (1 + stretch)))
        # Either the next step would be below rounding, or rounding is all that is left.
        if size < 1e-11 or previous / 2 < size < 1e-7:
            return orbit
        previous = size
    raise PolishError("Newton's method doesn't converge on it")


def _aligned(orbit: Orbit) -> Orbit:
    """With each jump of the field in a tiny interval of its own, so that all others are smooth."""
    wide = [jump.s for jump in orbit.jumps if np.diff(orbit.breaks)[jump.interval] > 3 * _JUMP_WIDTH]
    if not wide:
        return orbit
    added = np.clip(np.add.outer(wide, [-_JUMP_WIDTH, _JUMP_WIDTH]).ravel(), 0, 1)
    clear = np.abs(np.subtract.outer(orbit.breaks, wide)).min(axis=1) > 2 * _JUMP_WIDTH
    return orbit.remeshed(np.unique(np.concatenate([[0, 1], orbit.breaks[clear], added])))


def least_period(orbit: Orbit, most_turns: int) -> Orbit:
    """One turn of an orbit that goes round the same loop several times."""
    probes = orbit.breaks[:: max(1, len(orbit.breaks) // 32)]
    for turns in range(most_turns, 1, -1):
        if np.abs(orbit.curve((probes + 1 / turns) % 1) - orbit.curve(probes)).max() < 1e-6:
            breaks = orbit.breaks * turns
            return polish(orbit.remeshed(np.append(breaks[breaks < 1 - 1e-9], 1.0), share=1 / turns))
    return orbit
