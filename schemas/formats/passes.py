"""Frames from formats that list single sightings."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import msgspec

from ..errors import InputError, explain
from ..frames import Frame, Observation
from ..sensors import Sensors
from .remarks import Lines

# A low orbit comes round again in 90 minutes, so a longer gap than this is another pass.
PASS_GAP = timedelta(minutes=20)
LONGEST_PASS = timedelta(hours=1)
SIGHTINGS = "sightings-"  # starts the id of a frame that was made of them
_ANGLES = ("ra_deg", "dec_deg", "ra_rate_deg_s", "dec_rate_deg_s"), ("az_deg", "el_deg")


class SensorObservation(NamedTuple):
    sensor_id: str
    time: datetime
    observation: Observation


class Stations(NamedTuple):
    """The sensors file, and the sensor that --sensor gave."""

    sensors: Sensors
    given: str | None

    @property
    def default(self) -> str | None:
        """For what names no station."""
        return next(iter(self.sensors)) if self.given is None and len(self.sensors) == 1 else self.given


def sightings_of(
    line: int, sensor_id: str, time: datetime, fields: dict[str, Any], faults: Iterable[InputError] = ()
) -> Lines[SensorObservation]:
    """The sighting less its unusable fields, and one error for those and for the `faults` of fields left out."""
    fields, causes = {**fields, "time": time, "leap_second": bool(time.fold)}, list(map(str, faults))
    observation = None
    while observation is None:
        try:
            observation = msgspec.convert(fields, Observation)
        except msgspec.ValidationError as error:
            path = str(error).partition(" - at `$.")[2].rstrip("`")
            if path or not causes:
                causes.append(f"not a valid observation: {explain(error)}. Correct it.")
            if not _remove(fields, path or "ra_deg"):  # the rules between fields are about the angles
                break
    if causes:
        yield line, InputError(" Also, ".join(causes) + " The other values are used." * (observation is not None))
    if observation is not None:
        yield line, SensorObservation(sensor_id, time, observation)


def _remove(fields: dict[str, Any], path: str) -> bool:
    name, _, inner = path.partition(".")
    if inner:
        return fields[name].pop(inner, None) is not None
    # An impossible angle suggests swapped columns, so its partner is no better.
    present = (fields.keys() - {"time"}) & set(next((group for group in _ANGLES if name in group[:2]), [name]))
    for one in present:
        del fields[one]
    return bool(present)


def frames_from_sightings(sightings: Iterable[SensorObservation]) -> list[Frame]:
    """One frame per pass of a tag, and one per instant for sightings with no tag."""
    passes: defaultdict[tuple[str, object], list[list[SensorObservation]]] = defaultdict(list)
    for sighting in sorted(sightings, key=lambda sighting: sighting.time):
        earlier = passes[sighting.sensor_id, sighting.observation.tag or (sighting.time, sighting.time.fold)]
        if earlier and _continues(earlier[-1], sighting.time):
            earlier[-1].append(sighting)
        else:
            earlier.append([sighting])
    return [_frame(one_pass) for of_tag in passes.values() for one_pass in of_tag]


def content_of(observation: Observation) -> bytes:
    """Its id holds the file's name, which must not change what it is. Stored marks do not hold `two_way`."""
    return msgspec.json.encode(msgspec.structs.replace(observation, id="", two_way=False))


def _continues(one_pass: list[SensorObservation], time: datetime) -> bool:
    return time - one_pass[-1].time <= PASS_GAP and time - one_pass[0].time <= LONGEST_PASS


def _frame(sightings: list[SensorObservation]) -> Frame:
    observations = [sighting.observation for sighting in sightings]
    frame_id = SIGHTINGS + hashlib.blake2b(b"".join(map(content_of, observations)), digest_size=10).hexdigest()
    return Frame(frame_id=frame_id, sensor_id=sightings[0].sensor_id, time=sightings[0].time, observations=observations)
