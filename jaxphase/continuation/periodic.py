"""Equations for periodic orbits in one parameter."""

import dataclasses
from typing import Self

import numpy as np
import scipy.linalg

from ..systems.angles import TURN
from .arclength import Point, corrected, settled
from .collocation import NODES_WITH_START, WEIGHTS, solve_stages
from .equilibria import hopf_mode
from .family import Family
from .piecewise import Piecewise, places
from .segments import Conditions, Segment

FIRST_AMPLITUDE = 0.005


@dataclasses.dataclass(frozen=True)
class Periodic(Segment):
    """The orbit starts in the plane through `anchor` across `normal`."""

    family: Family
    anchor: np.ndarray
    normal: np.ndarray

    def rates(self, stages: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.family.linearise(stages, free)

    def conditions(self, start: np.ndarray, end: np.ndarray, free: np.ndarray) -> Conditions:
        same = np.eye(self.states + 1, self.states)
        values = np.append(start - end, self.normal @ (start - self.anchor))
        return Conditions(values, np.vstack([same[:-1], self.normal]), -same, np.zeros((self.states + 1, 1)))

    def adapted(self, u: np.ndarray, tangent: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """Also starts the orbit at a fast place, where the plane cuts it cleanly."""
        values, lengths = self.values(u), self.lengths(u)
        rates = self.family.linearise(values[:, 0], u[-1:])[0]
        speeds = np.linalg.norm(rates, axis=1)
        first = int(speeds.argmax()) if speeds[0] < 0.3 * speeds.max() else 0
        turned = dataclasses.replace(
            self,
            durations=np.roll(lengths, -first),
            give=np.roll(self.give, -first),
            anchor=values[first, 0],
            normal=rates[first] / speeds[first],
        )
        moves, stretches = (np.roll(part, -first, axis=0) for part in (self.values(tangent), self.stretches(tangent)))
        u = turned.packed(np.roll(values, -first, axis=0), u[-1:])
        return Segment.adapted(turned, u, turned.packed(moves, tangent[-1:], stretches))


def from_hopf(hopf: Point) -> Point:
    """A small orbit, with its tangent towards larger ones."""
    (omega, mode), intervals = hopf_mode(hopf), 8
    wave = (mode * np.exp(1j * TURN * places(np.linspace(0, 1, intervals + 1), NODES_WITH_START))[..., None]).real
    values, durations = hopf.u[:-1] + FIRST_AMPLITUDE * wave, np.full(intervals, TURN / (omega * intervals))
    normal = -mode.imag / np.linalg.norm(mode.imag)
    equations = Periodic(durations, np.ones(intervals), 0, len(mode), 1, hopf.equations.family, values[0, 0], normal)
    outwards = equations.weights * equations.packed(wave, np.zeros(1))
    return settled(corrected(equations, equations.packed(values, hopf.u[-1:]), outwards))


def from_loop(family: Family, curve: Piecewise, period: float, free: float) -> Point:
    """From a scaled orbit over [0, 1], with the tangent towards a larger parameter."""
    values, durations = curve(places(curve.breaks, NODES_WITH_START)), period * np.diff(curve.breaks)
    rate = family.linearise(values[0, 0], np.array([free]))[0]
    equations = Periodic(
        durations, np.ones(len(durations)), 0, len(rate), 1, family, values[0, 0], rate / np.linalg.norm(rate)
    )
    u = equations.packed(values, np.array([free]))
    return settled(corrected(equations, u, np.eye(1, len(u), len(u) - 1)[0]))


def amplitude(point: Point) -> float:
    return float(np.linalg.norm(np.ptp(point.equations.values(point.u), axis=(0, 1)))) / 2


def period(point: Point) -> float:
    return float(point.equations.lengths(point.u).sum())


def log_multiplier(point: Point) -> float:
    """The logarithm of the largest Floquet multiplier's size, the trivial one aside."""
    equations, u = point.equations, point.u
    lengths = equations.lengths(u)
    rates, jacobians, _ = equations.rates(equations.values(u)[:, 1:], u[-1:])
    if equations.states == 2:
        return float(lengths @ np.trace(jacobians, axis1=-2, axis2=-1) @ WEIGHTS)
    across = np.linalg.svd(rates[:, -1:])[2][:, 1:]
    product, logarithm = np.eye(equations.states - 1), 0.0
    for step in across @ solve_stages(lengths, jacobians)[:, -1] @ np.roll(across, 1, axis=0).mT:
        product = step @ product
        size = np.abs(product).max()
        product, logarithm = product / size, logarithm + np.log(size)
    return float(logarithm + np.log(np.abs(scipy.linalg.eigvals(product)).max() + 1e-300))
