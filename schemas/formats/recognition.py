"""A file's format, from the start of its text."""

import re

from ..errors import InputError
from . import sp3, starlink
from .ades import is_ades_header
from .ccsds import kind_of
from .columns import find_header, tables_in
from .iod import looks_like_iod
from .mpc import looks_like_mpc
from .observation_csv import is_observation_header, missing_column
from .orbit_files import is_omm_header
from .satcat import looks_like_satcat
from .text import HEAD_BYTES, numbered_lines
from .tle import looks_like_tle

_OBSERVATIONS = "IOD", "MPC", "ADES", "TDM", "CRD", "CSV"
_CATALOGS = "TLE", "OMM", "OPM", "OEM", "OMM CSV", "SP3", "CPF", "Starlink", "SATCAT"
_OUR_JSON_KEY = re.compile(r'"(observations|frame_id|track_id|tle|MEAN_MOTION)"\s*:')
_MARKS = {
    "ADES": re.compile(r"<(\w+:)?ades[\s>]"),
    "CRD": re.compile(r"^[ \t]*H1\s+CRD\s", re.MULTILINE | re.IGNORECASE),
    "CPF": re.compile(r"^[ \t]*H1\s+CPF\s", re.MULTILINE | re.IGNORECASE),
    "SP3": sp3.FIRST_LINE,
    "Starlink": starlink.HEADER,
}


def observation_format(text: str) -> str:
    form = _format_of(text)
    if form in _CATALOGS:
        raise InputError(f"this is a catalog ({form}), not observations. Give it to --catalog or `skyledger load`.")
    if form is None and (cause := missing_column(text)):
        raise InputError(f"the format is not recognised: {cause}")
    if form is None or form not in (*_OBSERVATIONS, "JSON"):
        raise InputError(f"{_unknown(text, form)}. Give frames as JSON Lines, or IOD, MPC, ADES, TDM, CRD or CSV.")
    return form


def catalog_format(text: str) -> str:
    form = _format_of(text)
    if form in _OBSERVATIONS:
        raise InputError(f"these are observations ({form}), not a catalog. Give them to `track` or `send` as input.")
    if form is None or form not in (*_CATALOGS, "JSON"):
        raise InputError(
            f"{_unknown(text, form)}. Give TLE, OMM, OPM, OEM, SP3, CPF, Starlink files, or entries as JSON Lines."
        )
    return form


def _format_of(text: str) -> str | None:
    head = text[:HEAD_BYTES]
    start = head.lstrip()
    # A short text goes to the JSON reader in any case, which says best what is wrong with it.
    may_be_json = len(head) < HEAD_BYTES // 8 or _OUR_JSON_KEY.search(head)
    if re.match(r'\{|\[\s*([\[\]{"\d]|$)', start):
        return "JSON" if may_be_json else None
    if looks_like_satcat(head):
        return "SATCAT"
    if find_header(head, is_omm_header):
        return "OMM CSV"
    if form := kind_of(head) or next((form for form, mark in _MARKS.items() if mark.search(head)), None):
        return form
    if find_header(head, is_ades_header):
        return "ADES"
    table = find_header(head, is_observation_header)
    if table and table.delimiter != " ":
        return "CSV"
    for _, line in numbered_lines(head):
        for form, test in (("TLE", looks_like_tle), ("IOD", looks_like_iod), ("MPC", looks_like_mpc)):
            if test(line):
                return form
        if may_be_json and line.lstrip().startswith('{"'):
            return "JSON"
    # Last, and only with numbers under it, since a sentence can read like a header that is parted by spaces.
    rows = (row for one in tables_in(head, is_observation_header) for _, row in one.rows if isinstance(row, dict))
    return "CSV" if any(sum(cell[-1].isdigit() for cell in row.values()) > 1 for row in rows) else None


def _unknown(text: str, form: str | None) -> str:
    if form:
        return f"it is a CCSDS {form}, which we do not use"
    return "the format is not recognised" if text.strip() else "the file is empty"
