"""What a person sees on standard error while a command runs."""

import logging
import sys
import time
from collections.abc import Sequence

from ..schemas import Reject

NOTHING_USABLE = "nothing in the input could be used. The warnings above say why."
_REJECTS_SHOWN = 20
_CLEAR_LINE = "\r\x1b[K"

_log = logging.getLogger(__name__)


class LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        if not record.name.startswith("skyledger"):
            text = f"{record.name}: {text}"
        elif record.levelno >= logging.WARNING:
            text = f"{record.levelname.lower()}: {text}"
        print(_CLEAR_LINE * sys.stderr.isatty() + text, file=sys.stderr, flush=True)


class Progress:
    """One line that is redrawn on a terminal, and repeated now and then in a log."""

    def __init__(self, total: int, unit: str) -> None:
        self._total, self._unit, self._done = total, unit, 0
        self._start_s = self._shown_s = time.monotonic()

    def advance(self, count: int) -> None:
        self._done += count
        now_s, terminal = time.monotonic(), sys.stderr.isatty()
        if self._done >= self._total:
            print(_CLEAR_LINE * terminal, end="", file=sys.stderr, flush=True)
        elif now_s - self._shown_s >= (0.2 if terminal else 10.0):
            self._shown_s = now_s
            left_s = (now_s - self._start_s) * (self._total / self._done - 1)
            text = f"{self._done:,} of {self._total:,} {self._unit}, about {left_s:.0f} s left"
            print(_CLEAR_LINE + text if terminal else text + "\n", end="", file=sys.stderr, flush=True)


def warn_of(rejects: Sequence[Reject], rest_in: str | None = None) -> None:
    """All of them, unless the rest can be read in a file."""
    shown = rejects[:_REJECTS_SHOWN] if rest_in else rejects
    for reject in shown:
        _log.warning("%s", reject)
    if len(shown) < len(rejects):
        _log.warning("%d more were skipped: see %s.", len(rejects) - len(shown), rest_in)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
