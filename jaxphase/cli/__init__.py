"""The `jaxphase` command."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from ..version import __version__
from . import cycle, dissect, ftle, isochrons, kickmap, models, phase, prc, sensitivity, transient

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="jaxphase", description="How oscillators and bursting neurons respond to perturbations."
    )
    parser.add_argument("--version", action="version", version=f"jaxphase {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in (models, cycle, phase, isochrons, prc, ftle, sensitivity, kickmap, transient, dissect):
        name = module.__name__.rpartition(".")[2]
        # Without abbreviations, a new option can't break a script that shortened an old one.
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    # The collector would otherwise walk all of JAX again and again while kernels are traced.
    gc.freeze()
    gc.set_threshold(100_000)
    _keep_compiled_kernels()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"jaxphase: warning: {message}", file=sys.stderr)
            options.run(options)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"jaxphase: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxphase: interrupted", file=sys.stderr)
        return 130
    return 0


def _keep_compiled_kernels() -> None:
    """In JAX's own cache on disk, unless the user has set one up. A folder that can't be written to only costs time."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxphase"
        # A cached kernel is code, so the folder is the user's alone.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
