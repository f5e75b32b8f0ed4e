"""4096 Hindmarsh-Rose points in the slice h = 1.9, on one core, warm, against plain Diffrax and heyoka.

Each contender gets the loosest tolerance that meets the error, and its fastest solver and batch size, as found
on a subset. The finalists then take turns for four rounds, so that a slow spell of the machine hits them alike.
Plain Diffrax does a quarter of the points in each round, and the others all of them.
"""

import functools
import time
from collections.abc import Callable, Sequence

import diffrax
import numpy as np

import jaxphase as jp

from . import recipes
from .recipes import Run

NAME, HORIZON, POINTS, ROUNDS = "hindmarsh_rose", 2000.0, 4096, 4
SAMPLE = np.arange(256)
PHASE_ERROR, STATE_ERROR = 1e-6, 3e-7
TOLERANCES = [10 ** (-exponent / 2) for exponent in range(8, 23)]
SOLVERS = {"Tsit5": diffrax.Tsit5(), "Dopri8": diffrax.Dopri8()}

# From a tolerance and a batch size to a run.
Family = Callable[[float, int], Run]


def seconds(run: Run, points: np.ndarray) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    values = np.asarray(run(points))
    return time.perf_counter() - start, values


def tune(families: dict[str, Family], batches: Sequence[int], points: np.ndarray, meets: Callable) -> tuple[str, Run]:
    """The fastest family at the smallest batch size, and then its fastest batch size."""

    def cost(run: Run, count: int) -> float:
        run(points[:count])
        return seconds(run, points[:count])[0] / count

    def loosest(family: Family) -> float:
        return next(value for value in TOLERANCES if meets(family(value, batches[0])(points[SAMPLE])))

    tolerances = {name: loosest(family) for name, family in families.items()}
    name = min(families, key=lambda name: cost(families[name](tolerances[name], batches[0]), len(SAMPLE)))
    runs = {batch: families[name](tolerances[name], batch) for batch in batches}
    batch = min(runs, key=lambda batch: cost(runs[batch], max(batch, len(SAMPLE))))
    return f"{name}, tolerance {tolerances[name]:.0e}" + f", batches of {batch}" * (batch > 0), runs[batch]


def race(title: str, entrants: dict[str, tuple[str, Run]], points: np.ndarray, errors: Callable) -> dict:
    costs, misses = dict.fromkeys(entrants, 0.0), {name: [] for name in entrants}
    for quarter in np.split(np.arange(len(points)), ROUNDS):
        for name, (_, run) in entrants.items():
            chosen = quarter if name == "plain Diffrax" else np.arange(len(points))
            elapsed, values = seconds(run, points[chosen])
            costs[name] += elapsed / len(chosen) / ROUNDS
            misses[name].append(errors(values, chosen))
    print(title)
    rows = {}
    for name, (settings, _) in entrants.items():
        microseconds, ratio, error = 1e6 * costs[name], costs[name] / costs["jaxphase"], np.median(misses[name])
        rows[name] = {"settings": settings, "microseconds": microseconds, "ratio": ratio, "error": error}
        print(f"  {name:<17}{microseconds:7.0f} us  {ratio:5.1f}x  median error {error:.0e}  {settings}")
    return rows


def peers(build: Callable, points: np.ndarray, meets: Callable) -> dict[str, tuple[str, Run]]:
    def plain(solver: diffrax.AbstractSolver, tolerance: float, batch: int) -> Run:
        return build(recipes.on_diffrax(solver, tolerance, batch))

    families: dict[str, Family] = {name: functools.partial(plain, solver) for name, solver in SOLVERS.items()}
    return {
        "plain Diffrax": tune(families, (256, 1024), points, meets),
        "heyoka": tune({"Taylor": lambda *settings: build(recipes.on_heyoka(*settings))}, (8, 16, 32), points, meets),
    }


def run() -> dict:
    system = jp.models.hindmarsh_rose()
    cycle, points = jp.limit_cycle(system), recipes.random_points(system, POINTS)
    exact = recipes.on_heyoka(1e-16, 8)

    def to_phase(advance: Callable) -> Run:
        return recipes.with_average(NAME, HORIZON, advance)

    def to_state(advance: Callable) -> Run:
        return advance(recipes.FIELDS[NAME], 3, HORIZON)

    true_phases, true_states = to_phase(exact)(points), to_state(exact)(points)

    def phase_errors(theta: np.ndarray, chosen: np.ndarray = SAMPLE) -> np.ndarray:
        return recipes.phase_errors(theta, true_phases[chosen])

    def state_errors(ys: np.ndarray, chosen: np.ndarray = SAMPLE) -> np.ndarray:
        return np.abs(np.asarray(ys) - true_states[chosen]).max(axis=1)

    def solve(solver: diffrax.AbstractSolver, tolerance: float, _: int) -> Run:
        integrator = jp.Integrator(solver=solver, rtol=tolerance, atol=tolerance)
        return lambda points: jp.solve(system, points, HORIZON, integrator=integrator).ys

    def states_meet(ys: np.ndarray) -> bool:
        return np.median(state_errors(ys)) <= STATE_ERROR

    first_call = seconds(lambda points: jp.phase(cycle, points).theta, points[:1])[0]
    print(f"first call of phase, compilation included: {first_call:.1f} s")
    phases = {
        "jaxphase": ("phase, default settings", lambda points: jp.phase(cycle, points).theta),
        "jaxphase Fourier": ('method="fourier"', lambda points: jp.phase(cycle, points, method="fourier").theta),
        **peers(to_phase, points, lambda theta: np.median(phase_errors(theta)) <= PHASE_ERROR),
    }
    phases["jaxphase Fourier"][1](points[:1])
    ours: dict[str, Family] = {name: functools.partial(solve, solver) for name, solver in SOLVERS.items()}
    states = {"jaxphase": tune(ours, (0,), points, states_meet), **peers(to_state, points, states_meet)}
    return {
        "first call": first_call,
        "phases": race(f"phases, median error at most {PHASE_ERROR:g}", phases, points, phase_errors),
        "fixed horizon": race(
            f"states at t = 2000, median error at most {STATE_ERROR:g}", states, points, state_errors
        ),
    }
