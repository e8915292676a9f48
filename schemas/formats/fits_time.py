"""When an image was exposed, from all of its cards together."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from ..errors import InputError
from .fits_stamps import (
    DATE_CARDS,
    END,
    MIDDLE,
    STAMP_CARDS,
    START,
    Header,
    Stamp,
    date_in,
    has_time_of_day,
    plain_number,
    stamps_in,
    time_unit_s,
)
from .time_scales import later, seconds_between

_LENGTHS = "EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "ITIME", "TELAPSE"
_STACK_COUNTS = "NCOMBINE", "STACKCNT", "NSTACK", "SNAPSHOT"
_LOOSE = "DATE-OBS", "DATE_OBS", "MJD-OBS", "MJD", "JD", "UT", "UTC"  # some write these at the middle or the end
_LATENCY_S = 0.05  # between cards that are written one after another
_READOUT_S, _READOUT_SHARE = 3.0, 0.1  # by which an end may come late in a single exposure
_LONGEST_S = 86_400


class ExposureTime(NamedTuple):
    middle: datetime
    length_s: float
    doubts: list[str]


def inherited(primary: Header, own: Header) -> dict[str, Any]:
    """An extension's cards over the primary header's. With a time of its own, it takes none of the whole file's."""
    cards = dict(primary)
    if any(card in own for card in _LENGTHS):
        cards = {card: value for card, value in cards.items() if card not in _LENGTHS}
    if not any(has_time_of_day(own, card) for card in STAMP_CARDS):
        return cards | dict(own)
    cards = {card: value for card, value in cards.items() if card not in (*STAMP_CARDS, *_STACK_COUNTS, "TELAPSE")}
    date = next(filter(None, (date_in(primary, card) for card in DATE_CARDS)), None)
    if date and not any(date_in(own, card) for card in DATE_CARDS):
        cards["DATE-OBS"] = date
        with suppress(InputError, IndexError):  # its time of day may be past the midnight after the file's start
            begun, time = (stamps_in(header)[0][0].time for header in (primary, cards | dict(own)))
            if begun - time > timedelta(hours=12):
                cards["DATE-OBS"] = f"{time + timedelta(1):%Y-%m-%d}"
    return cards | dict(own)


def exposure_time(header: Header) -> ExposureTime:
    stamps, unreadable = stamps_in(header)
    doubts = [f"{card} cannot be read as a time, and is not used. Correct it." for card in unreadable]
    start, middle, end = (_finest(stamps, share) for share in (START, MIDDLE, END))
    length_s, is_stack = _length_s(header, doubts)
    lead = middle if middle and middle.card == stamps[0].card == "DATE-AVG" else start or middle or end
    if start and end:
        span_s, slack_s = seconds_between(start.time, end.time), start.step_s + end.step_s + _LATENCY_S
        if length_s is None:
            length_s = span_s if 0 <= span_s <= _LONGEST_S else None
        elif slack_s < span_s - length_s and span_s <= _LONGEST_S:
            if not is_stack and span_s - length_s > max(_READOUT_S, _READOUT_SHARE * length_s):
                is_stack = True
                doubts.append(
                    f"{start.card} and {end.card} are {span_s:g} s apart and the exposure is {length_s:g} s, so it is "
                    f"taken for a stack. Remove {end.card} if it is not."
                )
            length_s = span_s if is_stack else length_s
        elif span_s < length_s - slack_s and start.card in _LOOSE and lead is start and end.step_s <= 1:
            if abs(span_s) <= slack_s:
                lead = end
                doubts.append(f"{start.card} equals {end.card}, so both are taken for the end. Correct the wrong one.")
            elif abs(span_s - length_s / 2) <= slack_s:
                lead = end
    elif is_stack and not middle and "TELAPSE" not in header:
        doubts.append("it is a stack with no start or no end, and is timed as one exposure. Add DATE-BEG and DATE-END.")
    if length_s is None:
        raise InputError("its header gives no exposure time. Add EXPTIME, in seconds.")
    if lead is None:
        cause = f" ({', '.join(unreadable)} cannot be read)" if unreadable else ""
        raise InputError(
            f"its header gives no date with a time of day{cause}. Add DATE-OBS, such as 2022-01-22T04:00:00.0."
        )

    # A card for another part of the exposure may be finer still.
    lead = _refined(lead, [one for one in (middle, end) if one and one.card not in _LOOSE], length_s)
    time = later(lead.time, (MIDDLE - lead.share) * length_s)
    for stamp in stamps:
        shares = (START, MIDDLE, END) if stamp.card in _LOOSE else (stamp.share,)
        if not any(_agree(lead, stamp._replace(share=share), length_s) for share in shares):
            doubts.append(
                f"{stamp.card} disagrees with {lead.card}, which is used, by {_gap_s(lead, stamp, length_s):+.3f} s "
                f"for an exposure of {length_s:g} s. Correct the wrong one."
            )
    return ExposureTime(time, length_s, doubts + _assumptions(header, stamps, time))


def _length_s(header: Header, doubts: list[str]) -> tuple[float | None, bool]:
    """From start to end, and whether the header says that the shutter was closed for part of that."""
    lengths_s = {}
    for card in _LENGTHS:
        if (number := plain_number(header, card)) is not None:
            lengths_s[card] = number * (time_unit_s(header) if card in ("XPOSURE", "TELAPSE") else 1)
    lengths_s = {card: seconds for card, seconds in lengths_s.items() if 0 <= seconds <= _LONGEST_S}
    is_stack = any((plain_number(header, card) or 0) > 1 for card in _STACK_COUNTS)
    if not lengths_s:
        return None, is_stack
    (first, length_s), *others = lengths_s.items()
    if lengths_s.get("TELAPSE", 0) > length_s + _LATENCY_S:
        return lengths_s["TELAPSE"], True
    doubts += [
        f"{card} is {seconds:g} s and {first}, which is used, {length_s:g} s. Correct the wrong one."
        for card, seconds in others
        if abs(seconds - length_s) > _LATENCY_S and not is_stack
    ]
    return length_s, is_stack


def _finest(stamps: list[Stamp], share: float) -> Stamp | None:
    alike = [stamp for stamp in stamps if stamp.share == share]
    return _refined(alike[0], alike[1:], 0.0) if alike else None


def _refined(stamp: Stamp, others: list[Stamp], length_s: float) -> Stamp:
    """The first, unless another that agrees with it has digits to add."""
    for other in others:
        gap_s = abs(_gap_s(stamp, other, length_s))
        if other.step_s < stamp.step_s / 5 and max(other.step_s, 1e-3) < gap_s <= stamp.step_s:
            stamp = other
    return stamp


def _gap_s(first: Stamp, second: Stamp, length_s: float) -> float:
    return seconds_between(first.time, second.time) - (second.share - first.share) * length_s


def _agree(first: Stamp, second: Stamp, length_s: float) -> bool:
    return abs(_gap_s(first, second, length_s)) <= first.step_s + second.step_s + _LATENCY_S


def _assumptions(header: Header, stamps: list[Stamp], time: datetime) -> list[str]:
    sentences = []
    if str(header.get("TIMESYS", "")).strip().upper() == "UT1":
        sentences.append("its TIMESYS is UT1, which is taken for UTC, up to 0.9 s away. Give times in UTC.")
    if str(header.get("TREFPOS", "")).strip().upper().startswith("GEO"):
        sentences.append("its TREFPOS is the geocenter, whose time is taken for the telescope's, up to 21 ms away.")
    if not any(stamp.card == "TSTART" for stamp in stamps):
        offsets = [card for card in ("TIMEOFFS", "TIMEZERO") if plain_number(header, card)]
        sentences += [f"{card} is not added, since it bears only on TSTART. Put it in the dates." for card in offsets]
    date = re.match(r"\s*(\d\d?)/(\d\d?)/\d{4}", str(header.get("DATE-OBS", "")))
    if date and int(date[1]) != int(date[2]) and max(map(int, date.groups())) <= 12:
        sentences.append("DATE-OBS is read day first, as old FITS has it. Write it as 2022-01-22.")
    if time.fold:
        sentences.append("its middle is inside a leap second, and is taken one second early. Leave the image out.")
    return sentences
