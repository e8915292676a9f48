"""The IAU's Astrometry Data Exchange Standard, PSV or XML: optical observations from a fixed station."""

import math
import re
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from .columns import Row, tables_in, with_plain_numbers
from .passes import SensorObservation, sightings_of
from .remarks import Lines, Unused
from .values import parse_number, parse_time
from .xml_elements import xml_elements

_TAGS = "trksub", "artsat", "permid", "provid", "trkid"
_VALUES = {"ra": "ra_deg", "dec": "dec_deg", "mag": "magnitude"}
# rmsRA is an arc on the sky, as our sigma is.
_SIGMAS = {"rmsra": ("ra_deg", 1 / 3600), "rmsdec": ("dec_deg", 1 / 3600), "rmsmag": ("magnitude", 1.0)}
# The random and systematic errors of the time, and its rounding in millionths of a day.
_SIGMAS |= {"rmstime": ("time_s", 1.0), "unctime": ("time_s", 1.0), "prectime": ("time_s", 0.0864 / math.sqrt(12))}
_HARMLESS = re.compile(
    "|obs(sub)?id|trkmpc|mode|prog|(ast|phot)cat|band|fltr|photap|nucmag|logsnr|seeing|exp|rmsfit|nstars|ref|disc|"
    "sub(frm|fmt)|prec(ra|dec)|notes|remarks|localuse|orb(prod|id)|phot(prod|mod)|(res|sel|sig|bias)[a-z]+"
)
_KINDS = "optical", "offset", "occultation", "radar"


def is_ades_header(names: list[str]) -> bool:
    return {"stn", "obstime"} <= set(names)


def read_ades(text: str, file_name: str) -> Lines[SensorObservation]:
    named: set[str] = set()
    for number, row in _xml_rows(text) if text.lstrip().startswith("<") else _psv_rows(text):
        try:
            if isinstance(row, InputError):
                raise row
            yield from _sighting(number, row, f"{file_name}:{number}")
        except InputError as error:
            yield number, error
            continue
        for name in sorted(row.keys() - named - {"stn", "obstime", *_TAGS, *_VALUES, *_SIGMAS}):
            named.add(name)
            if not _HARMLESS.fullmatch(name):
                yield number, Unused("field", name)


def _psv_rows(text: str) -> Iterator[tuple[int, Row | InputError]]:
    for table in tables_in(text, is_ades_header):
        yield from with_plain_numbers(table, [*_VALUES, *_SIGMAS], [*_VALUES, *_SIGMAS]).rows


def _xml_rows(text: str) -> Iterator[tuple[int, Row | InputError]]:
    elements, fault = xml_elements(text)
    rows: list[tuple[int, Row]] = []
    row: Row = {}
    for line, name, _, value in elements:
        if name in _KINDS:
            rows.append((line, row := {}))
        elif name in ("obsBlock", "obsContext", "opticalResidual", "radarResidual", "localUse"):
            row = {}
        elif value:
            row[name.lower()] = value
    yield from rows
    if fault:
        yield fault


def _sighting(number: int, row: Row, observation_id: str) -> Lines[SensorObservation]:
    if not row.keys() >= {"ra", "dec"} and row.keys() & {"rastar", "obscenter", "delay", "doppler"}:
        raise InputError("it is an offset, an occultation or radar, which we do not use in ADES. Give ra and dec.")
    if "sys" in row or "pos1" in row:
        raise InputError("it is of a roving or orbiting observer (`sys`), which we do not use in ADES. Give frames.")
    if "deprecated" in row:
        raise InputError("it is marked as deprecated, which we do not use. Leave it out.")
    if missing := sorted({"stn", "obstime"} - row.keys()):
        raise InputError(f"the observation has no {missing[0]}. Add it.")
    fields: dict[str, Any] = {"id": observation_id, "tag": next((row[name] for name in _TAGS if name in row), None)}
    sigma: dict[str, float] = {}
    faults = []
    for name in row:
        try:
            if name in _VALUES:
                fields[_VALUES[name]] = parse_number(row[name], name)
            elif name in _SIGMAS:
                field, scale = _SIGMAS[name]
                sigma[field] = math.hypot(sigma.get(field, 0.0), scale * parse_number(row[name], name))
        except InputError as error:
            faults.append(error)
    return sightings_of(number, row["stn"], parse_time(row["obstime"]), fields | {"sigma": sigma or None}, faults)
