import argparse
import time
from pathlib import Path

import matplotlib

matplotlib.use("Agg")

from . import __doc__ as description
from . import elliptic, responses, slices, surfaces

FIGURES = {
    "2": slices.fast_and_full,
    "5": surfaces.quiescent,
    "7": slices.oblique_sections,
    "10": slices.one_isochron,
    "12": slices.line,
    "14": surfaces.bursting,
    "18": responses.maps,
    "21": responses.slices_and_kicks,
    "24": elliptic.fast_and_full,
    "26": elliptic.zoom,
}

listing = "\n".join(f"  {name:<4}{draw.__doc__.splitlines()[0]}" for name, draw in FIGURES.items())
parser = argparse.ArgumentParser(description=description, epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("figures", nargs="*", metavar="FIGURE", help="numbers from the list below (default: all)")
parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the figures (default: out)")
options = parser.parse_args()
if unknown := set(options.figures) - set(FIGURES):
    parser.error(f"no figure {unknown.pop()}; expected any of {', '.join(FIGURES)}")
options.out.mkdir(parents=True, exist_ok=True)
for name in options.figures or FIGURES:
    start, path = time.perf_counter(), options.out / f"global-isochrons-{name}.png"
    FIGURES[name]().savefig(path, dpi=110)
    print(f"{path} in {time.perf_counter() - start:.0f} s", flush=True)
