"""Hindmarsh-Rose phases in fresh processes: the first call, one point, more points and cores, and peak memory."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from statistics import median

from .memory import peak_mebibytes as peak


def _seconds(call: Callable) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _measure(contender: str, counts: list[int]) -> dict:
    import diffrax
    import heyoka
    import numpy as np

    import jaxphase as jp

    from . import recipes

    heyoka.llvm_state.set_diskcache_enabled(False)
    system = jp.models.hindmarsh_rose()
    points, results = recipes.random_points(system, 128), {"imported MiB": peak()}
    if contender != "jaxphase":
        peers = {"heyoka": recipes.on_heyoka(1e-7, 32), "plain Diffrax": recipes.on_diffrax(diffrax.Tsit5(), 1e-7, 128)}
        first, warm = (
            _seconds(lambda: recipes.with_average("hindmarsh_rose", 2000.0, peers[contender])(points)) for _ in range(2)
        )
        return results | {"compile s": first - warm, "peak MiB": peak()}
    cycle = jp.limit_cycle(system)
    results["compile s"] = _seconds(lambda: jp.phase(cycle, points[0]))
    results["one point ms"] = 1e3 * np.median([_seconds(lambda y=y: jp.phase(cycle, y)) for y in points[:41]])
    results["peak MiB"] = peak()
    for count in counts:
        many = recipes.random_points(system, count)
        results |= {f"{count:.0e} points s": _seconds(lambda y=many: jp.phase(cycle, y)), f"{count:.0e} MiB": peak()}
    return results


def run(options: argparse.Namespace) -> dict:
    """Medians of three runs, in turns."""
    cases = (1, "heyoka", []), (1, "plain Diffrax", []), (1, "jaxphase", [10**5]), (2, "jaxphase", [10**5, 10**6])
    runs: dict[str, list[dict]] = {}
    for case in cases * 3:
        done = subprocess.run([sys.executable, "-m", __name__, json.dumps(case)], check=True, stdout=subprocess.PIPE)
        runs.setdefault(f"{case[1]} on {case[0]} core{'s' * (case[0] > 1)}", []).append(json.loads(done.stdout))
    results = {name: {what: median(row[what] for row in rows) for what in rows[0]} for name, rows in runs.items()}
    for name, row in results.items():
        print(f"{name}: " + ", ".join(f"{what} {value:.3g}" for what, value in row.items()))
    return results


if __name__ == "__main__":
    cores, *arguments = json.loads(sys.argv[1])
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    print(json.dumps(_measure(*arguments)))
