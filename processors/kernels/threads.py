"""Sharing a kernel's rows between the cores. Rows are independent, so results do not depend on how many there are."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from .arrays import Columns

T = TypeVar("T")

_USABLE = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_STATED = os.environ.get("SKYLEDGER_THREADS", "")
THREADS = max(int(_STATED), 1) if _STATED.isdecimal() else min(_USABLE, 4)
_LEAST_PART_US = 300.0  # waking a thread can cost as much
_helpers = ThreadPoolExecutor(THREADS, "kernel")


def in_parts(work: Callable[[slice], T], rows: int, row_us: float) -> list[T]:
    """`work` for each of some slices, in order. `row_us` is roughly what a row costs."""
    parts = max(min(THREADS, int(rows * row_us / _LEAST_PART_US), rows), 1)
    if parts == 1:
        return [work(slice(0, rows))]
    first, *others = (slice(*ends) for ends in pairwise(rows * k // parts for k in range(parts + 1)))
    futures = [_helpers.submit(work, part) for part in others]
    results = [work(first)]
    # On a busy machine a helper may not have begun, and it is quicker not to wait for it.
    return results + [work(part) if one.cancel() else one.result() for part, one in zip(others, futures, strict=True)]


def columns_in_parts(work: Callable[[slice], Columns], rows: int, row_us: float) -> Columns:
    """The same, for work that returns a named tuple of arrays. They are joined."""
    parts = in_parts(work, rows, row_us)
    return parts[0] if len(parts) == 1 else type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
