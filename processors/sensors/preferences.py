"""Which objects a sensor that reports no coverage is likely to have looked at.

An observer goes back to the objects that it has seen, and to those of like name, such as one constellation. So a
sighting is of each object by a Dirichlet process over what was seen before, and beyond that by how easily it is seen.
"""

import re
import zlib

import numpy as np

from ..kernels.arrays import Array, Records
from .records import SensorRecord

_NEW_OBJECT_WEIGHT, _NEW_GROUP_WEIGHT = 30.0, 3.0  # in passes
_MOST_GROUPS, _MEMORY_PASSES = 64, 1000.0


def name_group_of(name: str) -> int:
    """Names that differ only in their numbers are of one group."""
    return zlib.crc32(re.sub(r"[\d\W_]+", " ", name.upper()).strip().encode())


def sighting_shares(
    record: SensorRecord, groups: Records, all_groups: Records, seen_passes: Array, relative_strength: Array
) -> Array:
    """The chance that a sighting is of each of some tracks. `relative_strength` is over the catalog's mean."""
    total = sum(record.groups_seen.values())
    share = _NEW_GROUP_WEIGHT * relative_strength / len(all_groups)
    for group in record.groups_seen.keys() & set(groups.tolist()):
        share[groups == group] += record.groups_seen[group] / np.count_nonzero(all_groups == group)
    return (seen_passes + _NEW_OBJECT_WEIGHT * share / (total + _NEW_GROUP_WEIGHT)) / (total + _NEW_OBJECT_WEIGHT)


def count_groups(record: SensorRecord, groups: Records) -> None:
    counts = {group: count * (1 - 1 / _MEMORY_PASSES) ** len(groups) for group, count in record.groups_seen.items()}
    for group in groups.tolist():
        counts[group] = counts.get(group, 0.0) + 1
    record.groups_seen = dict(sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:_MOST_GROUPS])
