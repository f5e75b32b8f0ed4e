"""The README's first command, from a cold start."""

import subprocess
import sys
import tempfile
import time


def wall_time(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def run() -> dict:
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "jaxphase", "isochrons", "hindmarsh-rose", "--out", folder
        pairs = [(wall_time(*command), wall_time("-c", "import diffrax")) for _ in range(5)]
    whole, imports = (sorted(times) for times in zip(*pairs, strict=True))
    print(
        f"median {whole[2]:.1f} s, from {whole[0]:.1f} to {whole[-1]:.1f}; importing Diffrax takes {imports[2]:.1f} s"
    )
    return {"seconds": whole, "import seconds": imports}
