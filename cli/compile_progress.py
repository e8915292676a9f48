"""A progress bar for the first run's compilation. Kernels that come from the cache draw nothing."""

import atexit
import sys
import time

from numba.core import event
from numba.core.dispatcher import Dispatcher

from .progress import REDRAW_S, clear_bar, draw_bar


class _CompileBar(event.Listener):
    def __init__(self) -> None:
        self._shown_s = 0.0

    def on_start(self, event: event.Event) -> None:
        if time.monotonic() - self._shown_s >= REDRAW_S:
            self._shown_s = time.monotonic()
            ours = [module for name, module in list(sys.modules.items()) if name.startswith("skyledger.processors.")]
            kernels = {one for module in ours for one in list(vars(module).values()) if isinstance(one, Dispatcher)}
            ready = sum(bool(one.signatures) for one in kernels)
            # A run compiles only the kernels that its input needs.
            draw_bar(ready / max(len(kernels), 1), f"compiling: {ready} of at most {len(kernels)} kernels")

    def on_end(self, event: event.Event) -> None:
        """The bar stays until the next line is written."""


def show_compiling() -> None:
    event.register("numba:compile", _CompileBar())  # type: ignore[no-untyped-call]
    atexit.register(clear_bar)
