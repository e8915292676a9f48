"""Array types, and index arithmetic for ragged batches.

A ragged batch is one flat array plus `offsets`: group `i` is `flat[offsets[i]:offsets[i + 1]]`.
"""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .compilation import kernel

Array = NDArray[np.float64]
Index = NDArray[np.int64]
Mask = NDArray[np.bool_]
Records = NDArray[Any]
Record = Any  # one row of those
Columns = TypeVar("Columns", bound=tuple[Records, ...])


@kernel
def offsets_of(counts: Index) -> Index:
    offsets = np.zeros(len(counts) + 1, np.int64)
    for i in range(len(counts)):
        offsets[i + 1] = offsets[i] + counts[i]
    return offsets


@kernel
def owners_of(offsets: Index) -> Index:
    """The group of each member."""
    owners = np.empty(offsets[-1], np.int64)
    for group in range(len(offsets) - 1):
        for member in range(offsets[group], offsets[group + 1]):
            owners[member] = group
    return owners


@kernel
def spans(starts: Index, counts: Index) -> tuple[Index, Index]:
    """The ranges `start .. start + count` laid end to end, as (offsets, members)."""
    offsets = offsets_of(counts)
    members = np.empty(offsets[-1], np.int64)
    for group in range(len(starts)):
        for k in range(counts[group]):
            members[offsets[group] + k] = starts[group] + k
    return offsets, members


def pick_groups(offsets: Index, groups: Index) -> tuple[Index, Index]:
    """Some groups of a ragged batch, as (new offsets, old positions of their members)."""
    starts = offsets[groups]
    return spans(starts, offsets[groups + 1] - starts)


@kernel
def group_by(keys: Index, groups: int) -> tuple[Index, Index]:
    """A stable counting sort, as (offsets, members)."""
    counts = np.zeros(groups, np.int64)
    for key in keys:
        counts[key] += 1
    offsets = offsets_of(counts)
    members = np.empty(len(keys), np.int64)
    for i in range(len(keys) - 1, -1, -1):
        counts[keys[i]] -= 1
        members[offsets[keys[i]] + counts[keys[i]]] = i
    return offsets, members


@kernel
def best_in_group(keys: Index, values: Array, groups: int) -> Index:
    """The position of each group's first largest value; -1 for an empty group."""
    best = np.full(groups, -1, np.int64)
    for i in range(len(keys)):
        if best[keys[i]] < 0 or values[i] > values[best[keys[i]]]:
            best[keys[i]] = i
    return best


def sum_by(keys: Index, values: Array, groups: int) -> Array:
    return np.bincount(keys, values, groups).astype(np.float64, copy=False)


def rows_of(table: Columns, chosen: Index | Mask | slice) -> Columns:
    """Of a named tuple whose fields are all arrays by row."""
    return type(table)(*(column[chosen] for column in table))


def contiguous(*arrays: Records) -> tuple[Records, ...]:
    """A kernel is compiled again for each layout that it is given."""
    return tuple(map(np.ascontiguousarray, arrays))


def copy_of(records: Records) -> Records:
    """`copy` and indexing go through records field by field, ten times slower than `take` and `put`."""
    return records.take(np.arange(len(records)))


def as_bytes(records: Records) -> Records:
    """A view with one row of bytes for each row, which is likewise quick to copy."""
    return records.view(np.uint8).reshape(len(records), records.itemsize * math.prod(records.shape[1:]))
