"""What an experiment reports."""

from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec import Struct


class Figure(Struct):
    """One of our measurements, beside the paper's if it gives one."""

    name: str
    ours: float | list[float]
    paper: float | list[float] | None = None


class Result(NamedTuple):
    title: str
    figures: list[Figure]
    draw: Callable[[Any], None]  # onto a matplotlib figure
