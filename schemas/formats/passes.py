"""Frames from formats that list single sightings."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import msgspec

from ..errors import InputError, explain
from ..frames import Frame, Observation

# A low orbit comes round again in 90 minutes, so a longer gap than this is another pass.
PASS_GAP = timedelta(minutes=20)
LONGEST_PASS = timedelta(hours=1)
SIGHTINGS = "sightings-"  # starts the id of a frame that was made of them


class Sighting(NamedTuple):
    sensor_id: str
    time: datetime
    observation: Observation


def sighting_of(sensor_id: str, time: datetime, fields: dict[str, Any]) -> Sighting | InputError:
    try:
        return Sighting(sensor_id, time, msgspec.convert({**fields, "time": time}, Observation))
    except msgspec.ValidationError as error:
        return InputError(f"not a valid observation: {explain(error)}. Correct it.")


def frames_from_sightings(sightings: Iterable[Sighting]) -> list[Frame]:
    """One frame per pass of a tag, and one per instant for sightings with no tag."""
    passes: defaultdict[tuple[str, str | datetime], list[list[Sighting]]] = defaultdict(list)
    for sighting in sorted(sightings, key=lambda sighting: sighting.time):
        earlier = passes[sighting.sensor_id, sighting.observation.tag or sighting.time]
        if earlier and _continues(earlier[-1], sighting.time):
            earlier[-1].append(sighting)
        else:
            earlier.append([sighting])
    return [_frame(one_pass) for of_tag in passes.values() for one_pass in of_tag]


def content_of(observation: Observation) -> bytes:
    """Its id holds the file's name, which must not change what it is. Stored marks do not hold `two_way`."""
    return msgspec.json.encode(msgspec.structs.replace(observation, id="", two_way=False))


def _continues(one_pass: list[Sighting], time: datetime) -> bool:
    return time - one_pass[-1].time <= PASS_GAP and time - one_pass[0].time <= LONGEST_PASS


def _frame(sightings: list[Sighting]) -> Frame:
    observations = [sighting.observation for sighting in sightings]
    frame_id = SIGHTINGS + hashlib.blake2b(b"".join(map(content_of, observations)), digest_size=10).hexdigest()
    return Frame(frame_id=frame_id, sensor_id=sightings[0].sensor_id, time=sightings[0].time, observations=observations)
