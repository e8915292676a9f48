"""Catalog entries from the keywords of an OMM (also as providers' JSON and CSV) or an OPM (CCSDS 502.0-B-3)."""

import re
from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache
from typing import Any

from ..commands import CatalogEntry
from ..errors import InputError
from .ccsds import HEADER_KEYS
from .remarks import Unused
from .states import Identity, LowerCovariance, catalog_entry, frame_named, state_fields
from .units import unit_factor
from .values import international_designator, parse_number, parse_time

AXES = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
COVARIANCE_KEYS = [f"C{AXES[row]}_{AXES[column]}" for row in range(6) for column in range(row + 1)]
MEAN_ELEMENT_KEYS = {
    "mean_motion_rev_day": "MEAN_MOTION",
    "eccentricity": "ECCENTRICITY",
    "inclination_deg": "INCLINATION",
    "raan_deg": "RA_OF_ASC_NODE",
    "argument_of_perigee_deg": "ARG_OF_PERICENTER",
    "mean_anomaly_deg": "MEAN_ANOMALY",
}
_UNITS = dict.fromkeys(MEAN_ELEMENT_KEYS.values(), "deg") | {"MEAN_MOTION": "rev/day", "ECCENTRICITY": ""}
_UNITS |= {axis: "km/s" if "DOT" in axis else "km" for axis in AXES}
_UNITS |= {key: "km**2" + ("", "/s", "/s**2")[key.count("DOT")] for key in COVARIANCE_KEYS}
_UNITS |= {"BSTAR": "1/ER", "MASS": "kg", "DRAG_AREA": "m**2", "SOLAR_RAD_AREA": "m**2"}
_UNITS |= {"DRAG_COEFF": "", "SOLAR_RAD_COEFF": ""}
NUMERIC_KEYS = tuple(_UNITS)
_NAMES = "USER_DEFINED_TRACK_ID", "NORAD_CAT_ID", "OBJECT_ID", "OBJECT_NAME"
_APPLIED = "CENTER_NAME|REF_FRAME(_EPOCH)?|TIME_SYSTEM|EPOCH|MEAN_ELEMENT_THEORY|EPHEMERIS_TYPE|COV_REF_FRAME"
_HARMLESS = (
    # What repeats the orbit, what SGP4 does not read, and how to interpolate between states.
    "SEMI_MAJOR_AXIS|TRUE_ANOMALY|GM|[XYZ]_DDOT|MEAN_MOTION_D?DOT|CLASSIFICATION_TYPE|ELEMENT_SET_NO|REV_AT_EPOCH|"
    "(USEABLE_)?(START|STOP)_TIME|INTERPOLATION(_DEGREE)?|COMMENT|"
    # What Space-Track adds.
    "(USER_DEFINED_)?(SEMIMAJOR_AXIS|PERIOD|APOAPSIS|PERIAPSIS|OBJECT_TYPE|RCS_SIZE|COUNTRY_CODE|LAUNCH_DATE|SITE|"
    "DECAY_DATE|FILE|GP_ID|TLE_LINE[012])"
)
_KNOWN = re.compile("|".join([HEADER_KEYS, _APPLIED, _HARMLESS, *_NAMES, *_UNITS]))

Fields = Mapping[str, str]  # a number may be followed by its unit in brackets


def entry_from(fields: Fields) -> tuple[CatalogEntry, list[InputError]]:
    """With the faults of the optional parts, which are left out."""
    identity, epoch, faults = identity_of(fields), time_of(fields, "EPOCH"), list[InputError]()
    if _has_mean_elements(fields):
        return catalog_entry(identity, "elements", epoch, _mean_elements(fields, epoch)), faults
    numbers, frame = [number_of(fields, axis) for axis in AXES], frame_of(fields)
    covariance, areas = None, {}
    try:
        covariance = covariance_of(fields, frame)
    except InputError as error:
        faults.append(InputError(f"{error} The state is used with no covariance."))
    try:
        areas = _areas_to_mass(fields)
    except InputError as error:
        faults.append(InputError(f"{error} The state is used with a typical area and mass."))
    state = state_fields(numbers, frame, covariance, frame_epoch_of(fields))
    return catalog_entry(identity, "state", epoch, state | areas), faults


def unused_keys(fields: Fields) -> list[Unused]:
    names = [name for key in fields if (name := _unknown(key))]
    if _has_mean_elements(fields) and "CX_X" in fields:
        names.append("CX_X to CZ_DOT_Z_DOT")
    elif "MASS" not in fields:
        names += [key for key in fields if key.endswith(("_AREA", "_COEFF"))]
    return [Unused("keyword", name) for name in names]


@lru_cache(maxsize=1024)
def _unknown(key: str) -> str | None:
    return None if _KNOWN.fullmatch(key) else "MAN_* (a planned maneuver)" if key.startswith("MAN_") else key


def identity_of(fields: Fields) -> Identity:
    if (centre := fields.get("CENTER_NAME", "EARTH").upper()) != "EARTH":
        raise InputError(f"the orbit is about {centre:.40}, and we keep only the Earth's. Leave it out.")
    track_id = next((fields[name] for name in _NAMES if fields.get(name, "UNKNOWN").upper() != "UNKNOWN"), None)
    if track_id is None:
        raise InputError("the orbit names no object. Give it a NORAD_CAT_ID or an OBJECT_ID.")
    track_id = re.sub(r"^(\d+)[.,]0+$", r"\1", track_id)  # a spreadsheet may add the point
    return Identity(track_id, fields.get("OBJECT_NAME", ""), international_designator(fields.get("OBJECT_ID", "")))


def time_of(fields: Fields, key: str) -> datetime:
    return parse_time(_required(fields, key), fields.get("TIME_SYSTEM", "UTC").upper())


def frame_of(fields: Fields) -> str:
    return frame_named(_required(fields, "REF_FRAME"))


def frame_epoch_of(fields: Fields) -> datetime | None:
    return time_of(fields, "REF_FRAME_EPOCH") if "REF_FRAME_EPOCH" in fields else None


def covariance_of(fields: Fields, state_frame: str) -> LowerCovariance | None:
    if fields.keys().isdisjoint(COVARIANCE_KEYS):
        return None
    frame = frame_named(fields.get("COV_REF_FRAME", state_frame), local=True)
    return LowerCovariance(frame, [number_of(fields, key) for key in COVARIANCE_KEYS]).checked()


def number_of(fields: Fields, key: str) -> float:
    figure, _, unit = _required(fields, key).partition("[")
    return parse_number(figure, key) * unit_factor(unit.rstrip("]"), _UNITS[key], key)


def _has_mean_elements(fields: Fields) -> bool:
    return ("MEAN_ANOMALY" in fields or "MEAN_MOTION" in fields) and "X" not in fields


def _mean_elements(fields: Fields, epoch: datetime) -> dict[str, Any]:
    theory = fields.get("MEAN_ELEMENT_THEORY", "SGP4").upper()
    if theory not in ("SGP4", "SGP/SGP4", "SGP", "TLE") or fields.get("EPHEMERIS_TYPE") == "4" or "BTERM" in fields:
        raise InputError(
            f"the elements are of the theory {theory:.20}, or of SGP4-XP, which we do not use. "
            "Give SGP4 elements, or an OPM."
        )
    if frame_named(fields.get("REF_FRAME", "TEME")) != "TEME" or frame_epoch_of(fields) not in (None, epoch):
        raise InputError(
            "REF_FRAME or REF_FRAME_EPOCH puts the elements in other axes than SGP4's, which we do not use. "
            "Give them in TEME of their epoch, or give an OPM."
        )
    elements = {name: number_of(fields, key) for name, key in MEAN_ELEMENT_KEYS.items()}
    return elements | {"bstar_per_earth_radius": number_of(fields, "BSTAR") if "BSTAR" in fields else 0.0}


def _areas_to_mass(fields: Fields) -> dict[str, float]:
    areas = {}
    for name, force in (("drag_m2_kg", "DRAG"), ("radiation_m2_kg", "SOLAR_RAD")):
        if {"MASS", f"{force}_AREA"} <= fields.keys() and (mass_kg := number_of(fields, "MASS")) > 0:
            areas[name] = number_of(fields, f"{force}_AREA") * number_of(fields, f"{force}_COEFF") / mass_kg
    return areas


def _required(fields: Fields, key: str) -> str:
    if key not in fields:
        raise InputError(f"the orbit has no {key}. Add it.")
    return fields[key]
