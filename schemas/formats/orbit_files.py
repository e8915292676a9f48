"""Files of CCSDS orbit messages, cut into their objects: OMM, OPM and OEM as KVN or XML, and OMM as a table."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime

from ..commands import CatalogEntry
from ..errors import InputError
from .ccsds import BROKEN, Keyword, keywords_of
from .columns import tables_in, with_plain_numbers
from .ephemeris import Ephemeris, checked_point
from .orbit_messages import (
    AXES,
    COVARIANCE_KEYS,
    NUMERIC_KEYS,
    Fields,
    covariance_of,
    entry_from,
    frame_epoch_of,
    frame_of,
    identity_of,
    number_of,
    time_of,
    unused_keys,
)
from .remarks import Caveat, Lines
from .time_scales import check_scale
from .values import date_orders, parse_time

_MARKERS = re.compile("(META|COVARIANCE|DATA)_(START|STOP)", re.IGNORECASE)


@dataclass
class _Block:
    """One object's keywords. In an OEM each EPOCH, and each line that starts with one, starts a dated part."""

    line: int
    is_oem: bool
    fields: dict[str, str]
    dated: list[tuple[int, dict[str, str]]] = field(default_factory=list)

    def holds_orbit(self) -> bool:
        return bool(self.dated or self.fields.keys() & {"OBJECT_NAME", "OBJECT_ID", "EPOCH"})


def is_omm_header(names: list[str]) -> bool:
    return {"epoch", "mean_motion"} <= set(names)


def read_omm_table(text: str) -> Lines[CatalogEntry]:
    numeric = [key.lower() for key in NUMERIC_KEYS]
    for table in tables_in(text, is_omm_header):
        orders = date_orders(row.get("epoch", "") for _, row in table.rows if isinstance(row, dict))
        for number, row in with_plain_numbers(table, numeric, numeric).rows:
            if isinstance(row, InputError):
                yield number, row
                continue
            with suppress(InputError):  # it is named with the rest of the row's faults
                if len(orders) == 1:
                    row["epoch"] = parse_time(row.get("epoch", ""), orders=orders).isoformat()
            yield from _entry(number, {key.upper(): cell for key, cell in row.items() if key})


def read_orbit_messages(text: str) -> Lines[CatalogEntry | Ephemeris]:
    for line, block in _blocks(keywords_of(text)):
        if not isinstance(block, _Block):
            yield line, block
        elif block.is_oem:
            yield from _ephemeris(block)
        else:
            yield from _entry(line, block.fields)


def _entry(line: int, fields: Fields) -> Lines[CatalogEntry]:
    try:
        entry, faults = entry_from(fields)
    except InputError as error:
        yield line, error
    else:
        yield line, entry
        yield from ((line, fault) for fault in faults)
        yield from ((line, remark) for remark in unused_keys(fields))


def _blocks(keywords: Iterator[Keyword]) -> Lines[_Block]:
    block, filled = _Block(1, False, {}), 0
    for line, key, value, unit in keywords:
        opens = re.fullmatch(r"CCSDS_(...)_VERS|(O[EMP]M)|SEGMENT|META_START", key or value.upper())
        if opens:
            if block.holds_orbit():
                yield block.line, block
            kind, header = opens[1] or opens[2], {"CREATION_DATE": block.fields.get("CREATION_DATE", "")}
            block = _Block(line, kind == "OEM" if kind else block.is_oem, {} if kind else header)
        elif key == BROKEN:
            yield line, InputError(value)
            if not block.is_oem:  # what is missing of it may be optional, and would not be missed
                return
        elif key == "EPOCH" and block.is_oem:
            block.dated.append((line, {key: value}))
            filled = 0
        elif key and value:
            fields, value = block.dated[-1][1] if block.dated else block.fields, f"{value}[{unit}]" if unit else value
            if fields.get(key, value) != value and not key.startswith("MAN_"):
                yield line, Caveat(f"{key:.40} comes twice for one object, and the later is used. Remove one.")
            fields[key] = value
        elif key or _MARKERS.fullmatch(value):
            continue
        elif block.is_oem and ":" in value:
            words = re.sub(r"^([\d/-]+)\s+(?=\d+:)", r"\1T", value).split()
            if len(words) in (7, 10):
                block.dated.append((line, dict(zip(("EPOCH", *AXES), words, strict=False))))
            else:
                yield line, InputError("the state is not a time and six numbers, or nine. Correct it.")
        elif block.dated and "X" not in block.dated[-1][1] and filled + len(words := value.split()) <= 21:
            block.dated[-1][1].update(zip(COVARIANCE_KEYS[filled:], words, strict=False))
            filled += len(words)
        else:
            yield line, InputError("the line is no keyword, state or row of a covariance. Correct it.")
    if block.holds_orbit():
        yield block.line, block


def _ephemeris(block: _Block) -> Lines[Ephemeris]:
    fields, points, covariances = block.fields, [], []
    try:
        identity, frame, frame_epoch = identity_of(fields), frame_of(fields), frame_epoch_of(fields)
        scale = {"TIME_SYSTEM": check_scale(fields.get("TIME_SYSTEM", "UTC").upper())}
        start, stop = (
            time_of(fields, key) if key in fields else None for key in ("USEABLE_START_TIME", "USEABLE_STOP_TIME")
        )
    except InputError as error:
        yield block.line, error
        return
    yield from ((block.line, remark) for remark in unused_keys(fields))
    for line, part in block.dated:
        try:
            epoch = time_of(part | scale, "EPOCH")
            if covariance := covariance_of(part, frame):
                covariances.append((epoch, covariance))
            elif (start or epoch) <= epoch <= (stop or epoch):
                points.append(checked_point(line, epoch, [number_of(part, axis) for axis in AXES]))
        except InputError as error:
            yield line, error
        if len(part) > 1 + len(AXES):
            yield from ((line, remark) for remark in unused_keys(part))
    created: datetime | None = None
    with suppress(InputError):  # providers leave it blank
        created = parse_time(fields.get("CREATION_DATE", ""))
    if points:
        yield block.line, Ephemeris(identity, frame, points, covariances, created, frame_epoch)
    else:
        yield block.line, InputError("the segment has no good state within its usable span. Add one.")
