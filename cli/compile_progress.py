"""Telling of compilation: one line, and on a terminal a bar. Kernels that come from the cache show nothing."""

import atexit
import logging
import os
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache

from numba.core import event
from numba.core.dispatcher import Dispatcher

from ..processors.kernels.compilation import cache_home, first_run
from ..processors.kernels.threads import THREADS
from ..streams.local_servers import ending_with_us
from .progress import REDRAW_S, clear_bar, draw_bar

_FIRST = "Compiling the numerical kernels. This takes about a minute, the first time only."
_LATER = "Compiling some kernels that no earlier run has needed."

_log = logging.getLogger(__name__)


class _Compiling(event.Listener):
    def __init__(self, tracks: bool) -> None:
        self._tracks, self._shown_s = tracks, 0.0

    def on_start(self, event: event.Event) -> None:
        if not self._shown_s:
            _log.info(_FIRST if (first := first_run()) else _LATER)
            if first and self._tracks and THREADS > 1:
                _start_helper()
        if time.monotonic() - self._shown_s >= REDRAW_S:
            self._shown_s = time.monotonic()
            if sys.stderr.isatty():
                _draw()

    def on_end(self, event: event.Event) -> None:
        """The bar stays until the next line is written."""


def _start_helper() -> None:
    """Numba compiles on one core. A second process fills the cache with what this one will need later."""
    command = [sys.executable, "-P", "-m", "skyledger.streams.compile_ahead"]
    environment, none = os.environ | {"SKYLEDGER_CACHE": str(cache_home())}, subprocess.DEVNULL
    with suppress(OSError):  # it only saves time
        helper = subprocess.Popen(
            command, stdin=none, stdout=none, stderr=none, env=environment, preexec_fn=ending_with_us()
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)  # the last registered is the first called


def _draw() -> None:
    ours = [module for name, module in list(sys.modules.items()) if name.startswith("skyledger.processors.")]
    kernels = {one for module in ours for one in list(vars(module).values()) if isinstance(one, Dispatcher)}
    ready = sum(bool(one.signatures) for one in kernels)
    # A run compiles only the kernels that its input needs.
    draw_bar(ready / max(len(kernels), 1), f"compiling: {ready} of at most {len(kernels)} kernels")


@cache
def show_compiling(*, tracks: bool) -> None:
    """`tracks` says whether the command runs the tracker."""
    event.register("numba:compile", _Compiling(tracks))  # type: ignore[no-untyped-call]
    atexit.register(clear_bar)
