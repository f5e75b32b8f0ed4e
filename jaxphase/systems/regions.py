"""Regions of state space: a range or a value for each state."""

from collections.abc import Mapping, Sequence
from typing import Any

from .arguments import brief, finite_array, require_known

Region = Mapping[str, float | tuple[float, float]]


def checked_region(name: str, region: Any, states: Sequence[str]) -> dict[str, float | tuple[float, float]]:
    if not isinstance(region, Mapping):
        raise TypeError(f"{name} must map each state to a range or a value, got {brief(region)}")
    require_known(name, region, states, "state")
    if missing := [state for state in states if state not in region]:
        raise ValueError(f"{name} needs a range or a value for every state; missing: {', '.join(missing)}")
    return {state: range_or_value(f"{name}[{state!r}]", entry) for state, entry in region.items()}


def range_or_value(name: str, entry: Any) -> float | tuple[float, float]:
    numbers = finite_array(name, entry)
    return float(numbers) if numbers.ndim == 0 else checked_range(name, entry)


def checked_range(name: str, entry: Any) -> tuple[float, float]:
    numbers = finite_array(name, entry)
    if numbers.shape != (2,) or not numbers[0] < numbers[1]:
        raise ValueError(f"{name} must be a range (low, high) with low < high, got {brief(entry)}")
    return float(numbers[0]), float(numbers[1])
