"""A periodic orbit on a mesh, and Newton's method for it."""

import dataclasses

import numpy as np

from ..continuation.collocation import INTEGRATION, NODES, NODES_WITH_START, solve_periodic, solve_stages
from ..continuation.piecewise import Piecewise, interpolating, places
from .dynamics import Dynamics

_MOST_ITERATIONS = 12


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

    def remeshed(self, breaks: np.ndarray, share: float = 1.0) -> "Orbit":
        """The first `share` of the orbit, on other breaks."""
        curve = interpolating(breaks, NODES_WITH_START, self.curve(share * places(breaks, NODES_WITH_START)))
        return dataclasses.replace(self, curve=curve, period=share * self.period)


def sample(curve: Piecewise, fractions: np.ndarray) -> np.ndarray:
    powers = np.vander(2 * fractions - 1, curve.coefficients.shape[1], increasing=True)
    return powers @ curve.coefficients


def polish(orbit: Orbit) -> Orbit:
    """Solve the collocation equations for the orbit and its period, with its start held in a plane."""
    stages, period, widths = orbit.sample(NODES), orbit.period, np.diff(orbit.breaks)
    normal = orbit.linearise(stages[-1, -1])[0]
    previous = np.inf
    for _ in range(_MOST_ITERATIONS):
        rates, jacobians = orbit.linearise(stages)
        if not (np.isfinite(rates).all() and np.isfinite(jacobians).all()):
            raise PolishError("the field or its Jacobian isn't finite along it")
        travel = (widths * period)[:, None, None] * (INTEGRATION @ rates)
        defect = np.roll(stages[:, -1:], 1, axis=0) - stages + travel
        try:
            local = solve_stages(widths * period, jacobians, np.stack([travel, defect], axis=-1))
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
        stages, period = stages + change, period * (1 + stretch)
        # Either the next step would be below rounding, or rounding is all that is left.
        if size < 1e-11 or previous / 2 < size < 1e-7:
            values = np.concatenate([np.roll(stages[:, -1:], 1, axis=0), stages], axis=1)
            curve = interpolating(orbit.breaks, NODES_WITH_START, values)
            return dataclasses.replace(orbit, curve=curve, period=period)
        previous = size
    raise PolishError("Newton's method doesn't converge on it")


def least_period(orbit: Orbit, most_turns: int) -> Orbit:
    """One turn of an orbit that goes round the same loop several times."""
    probes = orbit.breaks[:: max(1, len(orbit.breaks) // 32)]
    for turns in range(most_turns, 1, -1):
        if np.abs(orbit.curve((probes + 1 / turns) % 1) - orbit.curve(probes)).max() < 1e-6:
            breaks = orbit.breaks * turns
            return polish(orbit.remeshed(np.append(breaks[breaks < 1 - 1e-9], 1.0), share=1 / turns))
    return orbit
