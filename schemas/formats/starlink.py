"""Ephemerides in the modified ITC layout, as Starlink publishes them: states in EME2000, each with its covariance."""

import re
from contextlib import suppress
from datetime import datetime

from ..errors import InputError
from .ephemeris import Ephemeris, checked_point
from .remarks import Caveat, Lines, Unused
from .states import Identity, LowerCovariance, frame_named
from .text import numbered_lines
from .values import parse_number, parse_time

HEADER = re.compile(r"^\s?ephemeris_start ?:|^UVW\s+\d{13}\.", re.MULTILINE | re.IGNORECASE)
_EPOCH = re.compile(r"(\d{4})(\d{3})(\d\d)(\d\d)(\d\d(?:\.\d*)?)", re.ASCII)
_HARMLESS = "created", "ephemeris_start", "ephemeris_source"
_FILE_NAME = re.compile(r"MEME_(\d+)_([^_.]*)", re.ASCII | re.IGNORECASE)


def read_starlink(text: str, file_name: str) -> Lines[Ephemeris]:
    """Only the file's name says which object it is."""
    if found := _FILE_NAME.search(file_name):
        identity = Identity(found[1], found[2])
    else:
        identity = Identity(file_name.partition(".")[0] or file_name)
        yield 1, Caveat(f"the object is called {identity.track_id}. Name the file MEME_<catalog number>_<name>.txt.")
    created: datetime | None = None
    axes: str | None = "RTN"
    records: list[tuple[int, list[str], list[str]]] = []  # each state's line and words, and its covariance's words
    for number, line in numbered_lines(text):
        words, (key, colon, value) = line.split(), line.strip().partition(":")
        if colon:
            if records and key.lower() == "created":
                yield number, InputError("another ephemeris starts here, and is not read. Give each its own file.")
                break
            if key.lower() == "created":
                with suppress(InputError):  # it only chooses a state when there are no observations
                    created = parse_time(value)
            elif key.lower() not in _HARMLESS:
                yield number, Unused("line", line)
        elif not records and not words[0][0].isdigit():
            try:
                axes = frame_named(line.strip(), local=True)
            except InputError as error:
                axes = None
                yield number, InputError(f"{error} The states are used with no covariance.")
        elif not records or re.match(r"\d{9}", words[0]):
            records.append((number, words, []))
        else:
            records[-1][2].extend(words)

    points, covariances = [], []
    for number, words, lower in records:
        try:
            if len(words) != 7 or not (stamp := _EPOCH.fullmatch(words[0])):
                raise InputError("the state is not a time as YYYYDDDhhmmss.sss and six numbers. Correct it.")
            epoch = parse_time("{}-{}T{}:{}:{}".format(*stamp.groups()))
            points.append(checked_point(number, epoch, [parse_number(word, "the state") for word in words[1:]]))
            if len(lower) not in (0, 21):
                raise InputError(f"the covariance after this state has {len(lower)} numbers, not 21. Restore it.")
            if lower and axes:
                covariance = LowerCovariance(axes, [parse_number(word, "the covariance") for word in lower])
                covariances.append((epoch, covariance.checked()))
        except InputError as error:
            yield number, error
    yield 1, Ephemeris(identity, "EME2000", points, covariances, created)
