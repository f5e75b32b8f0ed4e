"""Where an orbit crosses a jump in the field, as from `heav` or `where`.

A neighbour crosses a little earlier or later, which shears it by the saltation matrix. That matrix's logarithm is
added to the Jacobian of the mesh interval that holds the crossing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..continuation.piecewise import Piecewise
from ..ensemble.compilation import call_on_host, in_blocks
from ..ensemble.switches import has_switches, with_normals
from .dynamics import Dynamics

_ROWS = 1024
# As a share of the orbit's size: how far to either side the field is compared, and the least jump in its own size.
_ASIDE, _LEAST_JUMP = 1e-9, 1e-10


class Jump(NamedTuple):
    s: float
    interval: int
    logarithm: np.ndarray  # of the saltation matrix


def find_jumps(dynamics: Dynamics, curve: Piecewise, scale: np.ndarray) -> list[Jump]:
    """Along a closed, scaled curve; at most one for each interval."""
    if not has_switches(dynamics.field, len(scale), dynamics.params):
        return []

    def switches(y: np.ndarray) -> tuple[np.ndarray, ...]:
        return in_blocks(
            lambda block: call_on_host(with_normals, dynamics.field, dynamics.params, block), y * scale, _ROWS
        )

    above = switches(curve(curve.breaks[:-1]))[0] > 0
    interval, which = np.nonzero(above != np.roll(above, -1, axis=0))
    if not len(interval):
        return []
    each = np.arange(len(which))
    s = _bisected(lambda s: (switches(curve(s))[0][each, which] > 0) == above[interval, which], curve.breaks, interval)
    y, velocity = curve.evaluate(*curve.locate(s))
    normals = switches(y)[1][each, which] * scale
    aside = _ASIDE * velocity / np.abs(velocity).max(axis=1, keepdims=True)
    # Two distances on each side, so that the field's smooth change cancels.
    far_back, back, on, far_on = (dynamics.rates((y + steps * aside) * scale) / scale for steps in (-2, -1, 1, 2))
    before, after = 2 * back - far_back, 2 * on - far_on
    found = []
    for index, (normal, rate, jump) in enumerate(zip(normals, before, after - before, strict=True)):
        speed, change = normal @ rate, normal @ jump
        if np.abs(jump).max() > _LEAST_JUMP * np.abs(rate).max() and speed * (speed + change) > 0:
            logarithm = np.outer(jump, normal) * (np.log1p(change / speed) / change if change else 1 / speed)
            found.append(Jump(s[index], interval[index], logarithm))
    return list({jump.interval: jump for jump in found}.values())


def _bisected(is_before: Callable, breaks: np.ndarray, interval: np.ndarray) -> np.ndarray:
    low, high = breaks[interval], breaks[interval + 1]
    while np.max(high - low) > 1e-15:
        middle = (low + high) / 2
        low, high = np.where(before := is_before(middle), middle, low), np.where(before, high, middle)
    return high
