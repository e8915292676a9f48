"""The `skyledger` command: what it ends with, and how it tells of a failure."""

import importlib
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence

from ..schemas.errors import InputError, ServiceError
from .arguments import CORRECTIONS, parse
from .progress import LogHandler

DONE, FAILED, UNUSABLE_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    _set_up_logging(arguments.verbose)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as our files are, whatever the locale
    # The matrices are small, and idle threads of the BLAS would take the core that Redis needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        # Imported late, so that help and usage errors do not wait for the numerics.
        module = "correct" if arguments.command in CORRECTIONS else arguments.command
        command = importlib.import_module(f"{__package__}.{module}")
        if "numba" in sys.modules:
            from .compile_progress import show_compiling

            show_compiling(tracks=arguments.command in ("track", "serve", "demo"))
        command.run(arguments)
    except KeyboardInterrupt:
        return DONE if arguments.command in ("events", "demo") or getattr(arguments, "follow", False) else INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        return report_failure(error)
    return DONE


def report_failure(error: Exception) -> int:
    """Tell the user, and return the exit status. Only a fault of ours gets a traceback."""
    log = logging.getLogger("skyledger")
    if isinstance(error, InputError | ServiceError):
        log.error("%s", error)
    elif type(error).__module__.startswith("redis"):
        log.error("Redis failed (%s). Check the server and run again: nothing is counted twice.", error)
    elif type(error).__module__.startswith(("kafka", "aiokafka")):
        log.error("Kafka failed (%s). Check the broker and your rights, and run again.", error)
    elif isinstance(error, OSError):
        log.error("%s: %s. Check the path, your rights to it, and the free space.", error.filename, error.strerror)
    else:
        log.error("This is a fault in Skyledger. Please report it.", exc_info=error)
    return UNUSABLE_INPUT if isinstance(error, InputError) else FAILED


def _set_up_logging(verbose: bool) -> None:
    # The Kafka libraries log every retry as an error; what matters of that is reported in our own words.
    logging.basicConfig(
        level=logging.INFO if verbose else logging.CRITICAL, format="%(message)s", handlers=[LogHandler()], force=True
    )
    logging.getLogger("skyledger").setLevel(logging.INFO)


if __name__ == "__main__":
    sys.exit(main())
