import functools
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import jaxphase as jp


@functools.cache
def hindmarsh_rose() -> Any:
    return jp.limit_cycle(jp.models.hindmarsh_rose())


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    return plt.subplots(rows, columns, figsize=(5.5 * columns, 4.4 * rows), layout="constrained", **options)


def isochrons_and_gradient(field: Any, count: int, top: Any, bottom: Any, title: str) -> None:
    print(f"  {title}: {field}", flush=True)
    jp.plot.field(field, ax=top).set_title(title)
    jp.plot.isochrons(field, count, ax=top, color="0.55", linewidth=0.4)
    jp.plot.cycle(field.cycle, field, ax=top, color="gold", linewidth=0.7)
    jp.plot.field(field, "gradient", ax=bottom)
