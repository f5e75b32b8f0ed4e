"""The README's first command, from a cold start and again with its kernels in the cache."""

import argparse
import os
import subprocess
import sys
import tempfile
import time


def wall_time(cache: str, *arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, env=os.environ | {"XDG_CACHE_HOME": cache}
    )
    return time.perf_counter() - start


def run(options: argparse.Namespace) -> dict:
    results: dict[str, list[float]] = {"cold": [], "cached": [], "importing Diffrax": []}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            command = "-m", "jaxphase", "isochrons", "hindmarsh-rose", "--out", folder
            for times, arguments in zip(results.values(), (command, command, ("-c", "import diffrax")), strict=True):
                times.append(wall_time(folder, *arguments))
    for name, times in results.items():
        print(f"{name}: median {sorted(times)[1]:.1f} s, from {min(times):.1f} to {max(times):.1f}")
    return results
