"""What a person sees on standard error while a command runs."""

import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import BufferingHandler

from ..schemas import Reject

NOTHING_USABLE = "nothing in the input could be used. The warnings above say why."
REDRAW_S, _LOG_S = 0.2, 10.0
_REJECTS_SHOWN, _BAR_WIDTH = 20, 30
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
    """A bar on a terminal, and a line now and then in a log."""

    def __init__(self, total: int, unit: str) -> None:
        self._total, self._unit, self._done = total, unit, 0
        self._start_s = self._shown_s = time.monotonic()
        self.advance(0)

    def advance(self, count: int) -> None:
        self._done += count
        now_s, terminal = time.monotonic(), sys.stderr.isatty()
        if self._done >= self._total:
            clear_bar()
        elif now_s - self._shown_s >= (REDRAW_S if terminal else _LOG_S) or (terminal and not count):
            self._shown_s, text = now_s, f"{self._done:,} of {self._total:,} {self._unit}"
            if self._done:
                text += f", about {(now_s - self._start_s) * (self._total / self._done - 1):.0f} s left"
            if terminal:
                draw_bar(self._done / self._total, text)
            else:
                print(text, file=sys.stderr, flush=True)


def draw_bar(share: float, text: str) -> None:
    """It is cut to the terminal's width, since a line that wraps cannot be drawn over."""
    columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80
    width, (full, empty) = min(columns // 4, _BAR_WIDTH), "█░" if sys.stderr.encoding.lower() == "utf-8" else "#-"
    line = f"{(full * round(share * width)).ljust(width, empty)} {share:4.0%}  {text}"
    print(_CLEAR_LINE + line[: columns - 1], end="", file=sys.stderr, flush=True)


def clear_bar() -> None:
    print(_CLEAR_LINE * sys.stderr.isatty(), end="", file=sys.stderr, flush=True)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """The warnings that are logged within it, once it has ended."""
    handler, texts, log = BufferingHandler(sys.maxsize), list[str](), logging.getLogger("skyledger")
    log.addHandler(handler)
    try:
        yield texts
    finally:
        log.removeHandler(handler)
    texts += [record.getMessage() for record in handler.buffer if record.levelno >= logging.WARNING]


def warn_of(rejects: Sequence[Reject], rest_in: str | None = None) -> None:
    """All of them, unless the rest can be read in a file."""
    shown = rejects[:_REJECTS_SHOWN] if rest_in else rejects
    for reject in shown:
        _log.warning("%s", reject)
    if len(shown) < len(rejects):
        _log.warning("%d more were skipped: see %s.", len(rejects) - len(shown), rest_in)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
