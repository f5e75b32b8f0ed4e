"""Floquet multipliers over thousands of orders of magnitude.

The monodromy matrix would lose every multiplier below 1e-16 of the largest. Here it stays a product of short,
well-conditioned factors, whose eigenvalues come from the periodic QR iteration, in logarithms.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..continuation.collocation import NODES, WEIGHTS, solve_stages
from ..continuation.piecewise import subdivided
from .orbit import Orbit

# The largest |eigenvalue| x length at which a factor is accurate to about 1e-9.
_REACH = 4.0
_MOST_FACTORS = 20_000
_SWEEPS = 4


class Spectrum(NamedTuple):
    """The multipliers other than the trivial one, largest first: `directions * exp(logs)`."""

    logs: np.ndarray
    directions: np.ndarray


def floquet_spectrum(orbit: Orbit, *, leading_only: bool = False) -> Spectrum:
    """With `leading_only`, the mesh is left as it is, and only multipliers not far below 1 are accurate."""
    jacobians = orbit.linearise(orbit.sample(NODES))[1]
    log_determinant = np.einsum("j,k,jkaa->", orbit.lengths, WEIGHTS, jacobians)
    if jacobians.shape[-1] == 2:
        return Spectrum(np.array([log_determinant]), np.ones(1, complex))
    unresolved = 0
    if not leading_only:
        orbit, unresolved = _shorten_factors(orbit, jacobians)
    logs, directions = _product_eigenvalues(_transverse_factors(orbit))
    if unresolved == 1:
        # Liouville's formula: the logarithms add up to the integral of the trace.
        logs[-1], directions[-1] = log_determinant - logs[:-1].sum(), 1 / np.prod(directions[:-1])
    elif unresolved:
        logs[-unresolved:] = np.nan
    return Spectrum(logs, directions)


def _shorten_factors(orbit: Orbit, jacobians: np.ndarray) -> tuple[Orbit, int]:
    """Split the mesh for as many of the stiff directions as is affordable, and count those left."""
    rates = np.sort(np.abs(np.linalg.eigvals(jacobians[:, ::4])), axis=-1).max(axis=1)
    budget = max(_MOST_FACTORS, 4 * len(rates))
    for unresolved, rate in enumerate(rates.T[:0:-1]):
        pieces = np.maximum(np.ceil(rate * orbit.lengths / _REACH), 1)
        if pieces.sum() <= budget:
            return orbit.remeshed(subdivided(orbit.breaks, pieces.astype(int))), unresolved
    return orbit, rates.shape[1] - 1


def _transverse_factors(orbit: Orbit) -> np.ndarray:
    """Each interval's map between the planes normal to the orbit, which removes the trivial multiplier."""
    rates, jacobians = orbit.linearise(orbit.sample(NODES))
    at_ends = np.linalg.qr(rates[:, -1, :, None], mode="complete").Q[..., 1:]
    maps = solve_stages(orbit.lengths, jacobians)[:, -1]
    return at_ends.swapaxes(-1, -2) @ maps @ np.roll(at_ends, 1, axis=0)


def _product_eigenvalues(factors: np.ndarray) -> Spectrum:
    size = factors.shape[-1]
    triangles = np.empty_like(factors)
    # A generic frame: the axes may span invariant subspaces, in the wrong order.
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size))).Q
    for _ in range(_SWEEPS):
        first = frame
        for index, factor in enumerate(factors):
            frame, triangles[index] = np.linalg.qr(factor @ frame)
        closing = first.T @ frame
        cuts = [k for k in range(1, size) if np.abs(closing[k:, :k]).max() < 1e-11]
        if len(cuts) == size - 1:
            break
    # Multipliers of similar size, complex pairs among them, stay coupled. Their block's product is safe to form.
    logs, directions = [], []
    for low, high in itertools.pairwise([0, *cuts, size]):
        product, log_size = np.eye(high - low), 0.0
        for triangle in triangles[:, low:high, low:high]:
            product = triangle @ product
            norm = np.abs(product).max()
            product, log_size = product / norm, log_size + np.log(norm)
        values = np.linalg.eigvals(closing[low:high, low:high] @ product).astype(complex)
        logs.extend(log_size + np.log(np.abs(values)))
        directions.extend(values / np.abs(values))
    order = np.argsort(-np.array(logs), kind="stable")
    return Spectrum(np.array(logs)[order], np.array(directions)[order])
