"""The errors that a user is meant to read."""

import difflib
import re
from collections.abc import Iterable

import msgspec


class InputError(ValueError):
    """Input that cannot be used. The message names the place, the cause and the fix."""


class ServiceError(RuntimeError):
    """A server that is missing, refuses or failed. The message says what to check."""


def explain(error: msgspec.ValidationError) -> str:
    """msgspec's complaint with the field first: 'range_km: expected a number, got text'."""
    cause, _, path = str(error).partition(" - at `$")
    for jargon, plain in _PLAIN_WORDS:
        cause = re.sub(jargon, plain, cause)
    cause = cause[0].lower() + cause[1:]
    field = path.strip(".`")
    return f"{field}: {cause}" if field else cause


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them."""
    names = sorted(known)
    close = difflib.get_close_matches(name, names, n=1)
    return f"Did you mean `{close[0]}`?" if close else f"Use one of: {', '.join(names)}."


_PLAIN_WORDS = [
    (r" \| null", ""),
    (r"`float`", "a number"),
    (r"`int`", "a whole number"),
    (r"`(str|datetime)`", "text"),
    (r"`NoneType`", "null"),
    (r"`bool`", "true or false"),
    (r"`array`", "a list"),
    (r"`object`", "an object"),
    (r"^Object missing required field", "missing the field"),
    (r"^Object contains unknown field", "unknown key"),
    (r"^Invalid enum value", "unknown choice"),
    (r"^Invalid RFC3339 encoded datetime", "not an ISO 8601 time such as 2022-01-22T04:00:00Z"),
]
