"""Tracklets that fit no track whole, because a row is wild or a tag covers two objects.

Parts of each are tried against the catalog. The best part stays a tracklet, and what is left is tried again.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..kernels.arrays import Index, best_in_group, offsets_of, owners_of
from ..sensors.coverage import FieldOfView
from ..sensors.scans import Scan
from ..sensors.smoothness import roughest_first
from .gater import Gated, Gater

_FEWEST_ROWS = 3
_NOISY = 4.0  # times the stated variance
_WILD_NATS = 4.6  # against a row's being wild; a second object costs as much as two
_MOST_ROUNDS, _MOST_TRACKLETS, _MOST_PARTS = 3, 16, 8  # the last is of each kind


def regrouped(gater: Gater, gated: Gated, field: FieldOfView, on_ground: bool) -> tuple[Scan, Index] | None:
    """The scan with other tracklets, and the observations that are left out of it as wild. None if it is as it was."""
    scan = gated.scan
    if not (scan.sizes >= _FEWEST_ROWS).any():
        return None
    whole = gater.best_matches(gated, field)
    poor = np.flatnonzero((scan.sizes >= _FEWEST_ROWS) & ((whole.noise_scale > _NOISY) | (whole.log_ratio < 0)))
    groups = np.split(scan.members, scan.offsets[1:-1])
    waiting = [(k, max(whole.log_ratio[k], 0.0), whole.noise_scale[k]) for k in poor[:_MOST_TRACKLETS].tolist()]
    wild = list[int]()
    for _ in range(_MOST_ROUNDS):
        parts = [(one, part) for one in waiting for part in _parts(scan, groups[one[0]])]
        if not parts:
            break
        trial = _with_tracklets(scan._replace(has_coverage=False), [part for _, part in parts])
        found, waiting = gater.best_matches(gater.gated(trial, field, on_ground), field), []
        which, log_ratio, noise_scale = np.array([one for one, _ in parts]).T
        left_out = np.array([len(groups[k]) - len(part) for (k, *_), part in parts])
        score = found.log_ratio - _WILD_NATS * np.minimum(left_out, 2) - left_out / 2
        better = (score > log_ratio) & (found.noise_scale < noise_scale / 3)
        for best in best_in_group(which.astype(np.int64), np.where(better, score, -math.inf), len(groups)):
            if best >= 0 and better[best]:
                k, part = int(which[best]), parts[best][1]
                rest, groups[k] = groups[k][~np.isin(groups[k], part)], part
                wild += rest.tolist() * (len(rest) == 1)
                if found.noise_scale[best] > _NOISY:
                    waiting.append((k, found.log_ratio[best], found.noise_scale[best]))
                groups += [rest] * (len(rest) > 1)
    return (_with_tracklets(scan, groups), np.array(wild, np.int64)) if wild or len(groups) > len(scan.sizes) else None


def _parts(scan: Scan, members: Index) -> Iterator[Index]:
    """All but a row, or but the roughest few; each side of a break; and the rows that are nearer one side or other."""
    if len(members) < _FEWEST_ROWS:
        return
    suspects, breaks, apart = roughest_first(scan.observed, members)
    yield from (np.delete(members, row) for row in suspects[:_MOST_PARTS])
    yield from (np.delete(members, suspects[:count]) for count in range(2, min(len(members) // 3, 4) + 1))
    sides = [np.arange(len(members)) < row for row in breaks[: _MOST_PARTS // 2]]
    for side in (*sides, apart):
        yield from (part for part in (members[side], members[~side]) if 1 < len(part) < len(members) - 1)


def _with_tracklets(scan: Scan, groups: list[Index]) -> Scan:
    offsets, members = offsets_of(np.array(list(map(len, groups)))), np.concatenate(groups)
    nearest = best_in_group(owners_of(offsets), -np.abs(scan.observed.time_s[members] - scan.time_s), len(groups))
    return scan._replace(offsets=offsets, members=members, representative=members[nearest])
