"""Which objects a sensor that reports no coverage is likely to have looked at.

An observer goes back to the objects that it has seen, and to their families, such as one constellation. So a sighting
is of each object by a Dirichlet process over what was seen before, and beyond that by how easily it is seen.
"""

import re
import zlib

import numpy as np

from ..kernels.arrays import Array, Records
from .records import SensorRecord

_NEW_OBJECT_WEIGHT, _NEW_FAMILY_WEIGHT = 30.0, 3.0  # in passes
_MOST_FAMILIES, _MEMORY_PASSES = 64, 1000.0


def family_of(name: str) -> int:
    """Names that differ only in their numbers are of one family."""
    return zlib.crc32(re.sub(r"[\d\W_]+", " ", name.upper()).strip().encode())


def sighting_shares(
    record: SensorRecord, families: Records, all_families: Records, seen_passes: Array, relative_strength: Array
) -> Array:
    """The chance that a sighting is of each of some tracks. `relative_strength` is over the catalog's mean."""
    total = sum(record.families_seen.values())
    share = _NEW_FAMILY_WEIGHT * relative_strength / len(all_families)
    for family in record.families_seen.keys() & set(families.tolist()):
        share[families == family] += record.families_seen[family] / np.count_nonzero(all_families == family)
    return (seen_passes + _NEW_OBJECT_WEIGHT * share / (total + _NEW_FAMILY_WEIGHT)) / (total + _NEW_OBJECT_WEIGHT)


def count_families(record: SensorRecord, families: Records) -> None:
    counts = {
        family: count * (1 - 1 / _MEMORY_PASSES) ** len(families) for family, count in record.families_seen.items()
    }
    for family in families.tolist():
        counts[family] = counts.get(family, 0.0) + 1
    record.families_seen = dict(sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:_MOST_FAMILIES])
