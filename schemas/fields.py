"""Field types that several messages share. Each is bounded, which also keeps NaN and infinity out."""

from datetime import UTC, datetime
from typing import Annotated

from msgspec import Meta

Name = Annotated[str, Meta(min_length=1, max_length=512)]
Number = Annotated[float, Meta(ge=-1e9, le=1e9)]
Positive = Annotated[float, Meta(gt=0, le=1e9)]
NonNegative = Annotated[float, Meta(ge=0, le=1e9)]
Probability = Annotated[float, Meta(gt=0, lt=1)]
Longitude = Annotated[float, Meta(ge=-360, le=360)]
Latitude = Annotated[float, Meta(ge=-90, le=90)]
Vector = tuple[Number, Number, Number]
# One number for all axes, or one each. Bounded by check_per_axis: msgspec 0.23 crashes on such a union with bounds.
PerAxis = float | tuple[float, float, float]

FIRST_YEAR, LAST_YEAR = 1957, 2099


def as_utc(time: datetime) -> datetime:
    """The same instant in UTC; a time with no zone is UTC already."""
    if not FIRST_YEAR <= time.year <= LAST_YEAR:
        raise ValueError(f"the year {time.year} is outside {FIRST_YEAR} to {LAST_YEAR}")
    return time.replace(tzinfo=UTC) if time.tzinfo is None else time.astimezone(UTC)


def check_per_axis(value: PerAxis | None, name: str, lowest: float) -> None:
    if value is not None and not all(lowest <= x <= 1e9 for x in (value if isinstance(value, tuple) else [value])):
        raise ValueError(f"{name} must be between {lowest:g} and 1e9")
