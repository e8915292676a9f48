"""Numba kernels: how they are compiled and where they are cached."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# NaN marks an absent field or a failed orbit, so fast math may not assume it away.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "arcp", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def _cache_folder() -> Path:
    """A folder named after the source: numba does not notice when a kernel's callee in another file changes."""
    digest = hashlib.blake2b(numba.__version__.encode(), digest_size=8)
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(os.environ.get("SKYLEDGER_CACHE") or Path(home) / "skyledger") / digest.hexdigest()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="skyledger-kernels-"))
    return folder


# NUMBA_CACHE_DIR gives numba's own file-by-file caching, which is quicker while editing.
_CACHE_FOLDER = Path(os.environ.get("NUMBA_CACHE_DIR") or _cache_folder())


def first_run() -> bool:
    """Whether the kernels are still to be compiled."""
    return not any(_CACHE_FOLDER.glob("*/*fit_pairs*.nbi"))


def kernel(function: F) -> F:
    """Compile a function. It releases the GIL, since a worker that holds it is evicted from its Kafka group."""
    config: Any = numba.config
    others_cache, config.CACHE_DIR = config.CACHE_DIR, str(_CACHE_FOLDER)
    try:
        return cast(F, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    finally:
        config.CACHE_DIR = others_cache


def inner(function: F) -> F:
    """A part of kernels that neither makes nor returns an array, and so is spared the counting of references."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """The same, for one whose work is less than the cost of passing its arrays."""
    return register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)
