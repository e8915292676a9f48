"""The sky of `skyledger demo`: radars watch low orbits, and some of the catalog's entries are false."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from itertools import count

import numpy as np

from ..schemas import Frame, Sensor, SensorLimits, Sigma
from .sky import CLUTTER, Sky, entry_of, low_orbits

_EPOCH = datetime(2025, 3, 1, tzinfo=UTC)
_SITES = {"north": (66.0, 20.0), "west": (45.0, -110.0), "south": (-45.0, 170.0)}
SCAN_GAP = timedelta(seconds=60)


class DemoSky:
    def __init__(self, objects: int = 300, false_entries: int = 15, seed: int = 1) -> None:
        rng = np.random.default_rng(seed)
        sigma = Sigma(range_km=0.03, range_rate_km_s=0.001, az_deg=0.015, el_deg=0.015)
        limits = SensorLimits(el_deg=(5.0, 90.0), range_km=(0.0, 3000.0))
        self.sensors = {
            name: Sensor("radar", *site, 100.0, false_alarms_per_frame=2.0, sigma=sigma, limits=limits)
            for name, site in _SITES.items()
        }
        self.sky = Sky([str(number) for number in range(1, objects + 1)], low_orbits(objects, rng), _EPOCH, rng)
        self.false_ids = [str(number) for number in range(9001, 9001 + false_entries)]
        self.catalog = self.sky.catalog() + [
            entry_of(name, one, _EPOCH, "FALSE ENTRY")
            for name, one in zip(self.false_ids, low_orbits(false_entries, rng), strict=True)
        ]

    def scans(self) -> Iterator[list[Frame]]:
        """Without end: one frame from each sensor, a minute later each time."""
        for number in count():
            time = _EPOCH + timedelta(hours=6) + number * SCAN_GAP
            yield [self.sky.look(name, sensor, time) for name, sensor in self.sensors.items()]

    def score(self, given: Mapping[str, str | None], statuses: Mapping[str, str]) -> dict[str, tuple[int, int]]:
        """Counts, each out of a total, from the track given to each observation and each track's status."""
        pairs = [(self.sky.truth[name], track_id) for name, track_id in given.items()]
        right = sum(source == track_id for source, track_id in pairs)

        def having(status: str, ids: list[str]) -> tuple[int, int]:
            return sum(statuses.get(name) == status for name in ids), len(ids)

        return {
            "associations that are right": (right, sum(track_id is not None for _, track_id in pairs)),
            "real observations associated": (right, sum(source != CLUTTER for source, _ in pairs)),
            "real objects validated": having("validated", self.sky.ids),
            "real objects deleted": having("deleted", self.sky.ids),
            "false entries deleted": having("deleted", self.false_ids),
        }
