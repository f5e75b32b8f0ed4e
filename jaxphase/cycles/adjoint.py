"""The gradient and the curvature of the phase along a periodic orbit, in the orbit's scaled units."""

import numpy as np
import scipy.linalg

from ..continuation.collocation import NODES, NODES_WITH_START, STAGES, WEIGHTS, solve_periodic, solve_stages
from ..continuation.piecewise import Piecewise, interpolating, subdivided
from ..systems.angles import TURN
from .orbit import Orbit, PolishError, polish, sample

_ORBIT_ERROR, _GRADIENT_ERROR = 2e-11, 1e-9
_NUDGE, _JITTER, _MOST_NOISE = 1e-7, 1e-13, 1e-6
_MOST_ROUNDS, _MOST_INTERVALS = 30, 100_000


def phase_gradient(orbit: Orbit) -> Piecewise:
    """The periodic solution of z' = -J^T z with z . f = omega.

    It is solved as a boundary value problem. Integrating backwards until it repeats would take hundreds of
    periods for a multiplier near 1.
    """
    rates, jacobians = (values[::-1] for values in orbit.along(1 - NODES))
    maps = solve_stages(orbit.lengths[::-1], jacobians.swapaxes(-1, -2))
    # The loop's equations are singular. Bordering them with the field, their left null vector, repairs that.
    column = rates[:, -1] * np.diff(orbit.breaks)[::-1, None] / np.abs(rates).max()
    try:
        ends, _ = solve_periodic(maps[:, -1], column, np.zeros_like(column), rates[-1, -1], TURN / orbit.period)
    except np.linalg.LinAlgError:
        raise PolishError("its adjoint equation is singular") from None
    stages = np.einsum("jkab,jb->jka", maps, ends)
    values = np.concatenate([ends[:, None], stages], axis=1)[::-1]
    gradient = interpolating(orbit.breaks, 1 - NODES_WITH_START, values)
    return gradient.scaled(TURN / orbit.period / np.median(np.sum(stages * rates, axis=-1)))


def resolve(orbit: Orbit) -> tuple[Orbit, Piecewise]:
    """Refine the mesh until it resolves both the orbit and the phase's gradient, and return them."""
    gradient = phase_gradient(orbit)
    for _ in range(_MOST_ROUNDS):
        rounding = 1e-14 * np.abs(orbit.curve.coefficients[:, 0])
        gradient_size = np.abs(sample(gradient, NODES_WITH_START)).max(axis=(1, 2))
        kinks, noise = _hidden_kinks(orbit)
        gradient_error = np.maximum(gradient.truncation().max(axis=1) / gradient_size, kinks)
        excess = np.maximum(
            (orbit.curve.truncation() / (_ORBIT_ERROR + rounding)).max(axis=1),
            gradient_error / np.clip(30 * noise, _GRADIENT_ERROR, _MOST_NOISE),
        )
        # At a kink the gradient's error falls only in proportion to the width, down to the clock's resolution.
        excess[np.diff(orbit.breaks) < 1e-12] = 0
        pieces = np.where(excess > 1, np.ceil(1.2 * excess ** (1 / STAGES)), 1).astype(int)
        if pieces.max() == 1 or pieces.sum() > _MOST_INTERVALS:
            break
        orbit = polish(orbit.remeshed(subdivided(orbit.breaks, pieces)))
        gradient = phase_gradient(orbit)
    between = np.array([0.25, 0.75])
    speed = np.sum(sample(gradient, between) * orbit.linearise(orbit.sample(between))[0], axis=-1)
    # z . f is constant in theory, and nothing above imposes that.
    drift = np.abs(speed * orbit.period / TURN - 1)[np.diff(orbit.breaks) > (1e-10 if orbit.jumps else 0)].max()
    if not drift < 1e-4:
        raise PolishError(f"its phase response can't be resolved (iPRC . field misses omega by {drift:.0e})")
    return orbit, gradient


def _hidden_kinks(orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
    """A kink can hide between an interval's end and its outermost node, but not from the mirrored nodes too.

    Also returns how much of that sign is rounding. Near a 0/0, as in a gate's rate, refining would only add to it.
    """

    def terms(nodes: np.ndarray, jitter: float) -> np.ndarray:
        jacobians = orbit.linearise(orbit.sample(nodes) * (1 + jitter))[1]
        return np.multiply.outer(orbit.lengths, WEIGHTS)[..., None, None] * jacobians

    one, mirrored = terms(NODES, 0), terms(1 - NODES, 0)
    noise = np.abs(terms(NODES, _JITTER) - one) + np.abs(terms(1 - NODES, _JITTER) - mirrored)
    size = 1 + np.abs(one.sum(axis=1)).max(axis=(1, 2))
    return np.abs((one - mirrored).sum(axis=1)).max(axis=(1, 2)) / size, noise.max(axis=(1, 2, 3)) / size


def phase_curvature(orbit: Orbit, gradient: Piecewise) -> np.ndarray:
    """For each interval, the absolute value |H| of the phase's Hessian within the isochron.

    A state at offset d from the orbit, along the isochron's tangent plane, has a phase that differs from the
    linear estimate by at most about d . |H| d / 2. That includes all that d will do later, however much it is
    amplified on the way.
    """
    stages = orbit.sample(NODES)
    rates, jacobians = orbit.linearise(stages)
    z = sample(gradient, NODES)
    start_rates, start_z = np.roll(rates[:, -1], 1, axis=0), np.roll(z[:, -1], 1, axis=0)
    identity = np.eye(len(orbit.scale))
    into_isochron = identity - start_rates[:, :, None] * start_z[:, None, :] * orbit.period / TURN
    maps = solve_stages(orbit.lengths, orbit.along(NODES)[1]) @ into_isochron[:, None]
    # Differences of Jacobians are enough for a bound, and spare compiling second derivatives.
    moved = (orbit.linearise(stages + _NUDGE * direction)[1] for direction in identity)
    bends = np.nan_to_num(np.stack([np.einsum("jka,jkab->jkb", z, J - jacobians) for J in moved], axis=-1)) / _NUDGE
    sources = np.einsum("j,k,jkab->jab", orbit.lengths, WEIGHTS, maps.swapaxes(-1, -2) @ bends @ maps)

    def pull_back(hessian: np.ndarray) -> np.ndarray:
        hessians = np.empty_like(sources)
        for j in reversed(range(len(sources))):
            hessians[j] = hessian = maps[j, -1].T @ hessian @ maps[j, -1] + sources[j]
        return hessians

    monodromy = identity
    for step in maps[:, -1]:
        monodromy = step @ monodromy
    periodic = scipy.linalg.solve_discrete_lyapunov(monodromy.T, pull_back(0 * identity)[0], method="bilinear")
    values, vectors = np.linalg.eigh(pull_back(periodic))
    absolute = (vectors * np.abs(values)[:, None]) @ vectors.swapaxes(-1, -2)
    return (absolute + np.roll(absolute, -1, axis=0)) / 2
