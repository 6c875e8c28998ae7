"""Markdown tables, progress messages and the description of the machine."""

import inspect
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

_START = time.monotonic()


def say(message: str) -> None:
    print(f"[{time.monotonic() - _START:4.0f} s] {message}", file=sys.stderr, flush=True)


def figure(value: float | None, unit: str = "") -> str:
    """Three significant digits, never with an exponent; a dash where there is no figure."""
    if value is None:
        return "–"
    decimals = 0 if abs(value) >= 99.95 else 1 if abs(value) >= 9.995 else 2 if abs(value) >= 0.1 else 3
    return f"{value:,.{decimals}f}{unit}"


def share(part: float, whole: float = 1) -> str:
    return figure(100 * part / whole, "%")


def ratio(top: float | None, bottom: float | None) -> float | None:
    return top / bottom if top and bottom else None


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        texts = (figure(cell) if cell is None or isinstance(cell, float) else str(cell) for cell in cells)
        return "| " + " | ".join(" ".join(text.split()).replace("|", "\\|") for text in texts) + " |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)]) + "\n"


def records(rows: Sequence[dict[str, Any]]) -> str:
    """A table of rows that are keyed by column."""
    header = list(dict.fromkeys(column for row in rows for column in row))
    return table(header, ([row.get(column) for column in header] for row in rows))


def section(measure: Callable[..., Any], rows: Sequence[dict[str, Any]]) -> str:
    """A measuring function's rows, under its name and docstring."""
    return f"## {measure.__name__}\n\n{inspect.getdoc(measure)}\n\n{records(rows)}"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    return {
        "cpu": model[1] if model else platform.processor() or platform.machine(),
        "instructions": [flag for flag in ("avx2", "avx512bw", "avx512_vnni", "asimd") if flag in text.split()],
        "cores": cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{package: version(package) for package in ("numpy", "numba")},
    }


def describe(facts: dict[str, Any]) -> str:
    instructions = f" ({', '.join(facts['instructions'])})" if facts["instructions"] else ""
    return f"{facts['cpu']}{instructions}, {facts['cores']} cores, Python {facts['python']}, numba {facts['numba']}"
