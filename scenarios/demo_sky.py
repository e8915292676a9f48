"""The sky of `skyledger demo`: radars watch low orbits. The catalog has false entries and lacks some objects.
One object burns, and another explodes.
"""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from itertools import count

import numpy as np

from ..processors.breakup import fragmentation
from ..schemas import Frame, Sensor, SensorLimits, Sigma
from .new_objects import after_burns
from .sky import PIECE, Sky, entry_of, low_orbits

_EPOCH = datetime(2025, 3, 1, tzinfo=UTC)
_SITES = {"north": (66.0, 20.0), "west": (45.0, -110.0), "south": (-45.0, 170.0)}
_BURN_SCAN, _BURN_KM_S = 60, 0.006
_BREAKUP_SCAN, _PARENT = 75, "2"
SCAN_GAP = timedelta(seconds=60)


class DemoSky:
    def __init__(
        self, objects: int = 300, false_entries: int = 15, seed: int = 1, unknown: int = 3, pieces: int = 16
    ) -> None:
        rng = np.random.default_rng(seed)
        sigma = Sigma(range_km=0.03, range_rate_km_s=0.001, az_deg=0.015, el_deg=0.015)
        limits = SensorLimits(el_deg=(5.0, 90.0), range_km=(0.0, 3000.0))
        self.sensors = {
            name: Sensor("radar", *site, 100.0, false_alarms_per_frame=2.0, sigma=sigma, limits=limits)
            for name, site in _SITES.items()
        }
        self.known_ids = [str(number) for number in range(1, objects + 1)]
        self.unknown_ids = [f"unknown {number}" for number in range(1, unknown + 1)]
        self.sky = Sky(self.known_ids + self.unknown_ids, low_orbits(objects + unknown, rng), _EPOCH, rng)
        self.false_ids = [str(number) for number in range(9001, 9001 + false_entries)]
        self.catalog = self.sky.catalog()[:objects] + [
            entry_of(name, one, _EPOCH, "FALSE ENTRY")
            for name, one in zip(self.false_ids, low_orbits(false_entries, rng), strict=True)
        ]
        self._kicks_km_s = fragmentation.fragments(pieces, np.random.default_rng(seed)).delta_v_km_s

    def scans(self) -> Iterator[list[Frame]]:
        """Without end: one frame from each sensor, a minute later each time."""
        sky = self.sky
        for number in count():
            time = _EPOCH + timedelta(hours=6) + number * SCAN_GAP
            if number == _BURN_SCAN:
                velocity = sky.states(time)[0, 3:]
                sky = after_burns(
                    sky, time, np.outer(np.eye(len(sky.ids))[0], _BURN_KM_S * velocity / np.linalg.norm(velocity))
                )
            if number == _BREAKUP_SCAN and len(self._kicks_km_s):
                sky = sky.with_pieces(_PARENT, time, self._kicks_km_s)
            yield [sky.look(name, sensor, time) for name, sensor in self.sensors.items()]

    def score(self, given: Mapping[str, str | None], statuses: Mapping[str, str]) -> dict[str, tuple[int, int]]:
        """Counts, each out of a total, from the track given to each observation and each track's status."""
        pairs = [(self.sky.truth[name], track_id or "") for name, track_id in given.items()]
        right = sum(source == track_id for source, track_id in pairs)
        found = {source for source, track_id in pairs if statuses.get(track_id) == "validated"}
        pieces = {source for source, _ in pairs if source.startswith(PIECE)}

        def having(status: str, ids: list[str]) -> tuple[int, int]:
            return sum(statuses.get(name) == status for name in ids), len(ids)

        return {
            "associations that are right": (right, sum(track_id.isdecimal() for _, track_id in pairs)),
            "known objects' observations": (right, sum(source.isdecimal() for source, _ in pairs)),
            "real objects validated": having("validated", self.known_ids),
            "real objects deleted": having("deleted", self.known_ids),
            "unknown objects found": (len(found & set(self.unknown_ids)), len(self.unknown_ids)),
            "pieces of the break-up found": (len(found & pieces), len(pieces)),
            "false entries deleted": having("deleted", self.false_ids),
        }
