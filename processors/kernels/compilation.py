"""Numba kernels: how they are compiled and where they are cached."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import UserProvidedCacheLocator
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# NaN marks an absent field or a failed orbit, so fast math may not assume it away.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "arcp", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}


_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_PROCESSORS = Path(__file__).parents[1]
_folders: set[Path] = set()


@cache
def _imports_of(source: Path) -> list[Path]:
    """The modules of `processors` that one imports."""
    found = []
    for dots, module, names in _RELATIVE_IMPORT.findall(source.read_text(encoding="utf-8")):
        base = source.parents[len(dots) - 1].joinpath(*module.split("."))
        found += [base] if not base.is_dir() else [base / name for name in re.findall(r"\w+", names)]
    return [file for path in found if _PROCESSORS in path.parents and (file := path.with_suffix(".py")).is_file()]


@cache
def _cache_folder(source: Path) -> Path:
    """Named after a module and all that it imports: numba does not notice when a callee in another file changes."""
    sources, digest = {source}, hashlib.blake2b(numba.__version__.encode(), digest_size=8)
    while more := {other for one in sources for other in _imports_of(one)} - sources:
        sources |= more
    for one in sorted(sources):
        digest.update(one.read_bytes())
    _folders.add(folder := cache_home() / digest.hexdigest())
    return folder


@cache
def cache_home() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "skyledger"
    home = Path(os.environ.get("SKYLEDGER_CACHE") or usual)
    try:
        home.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="skyledger-kernels-"))
    return home


def first_run() -> bool:
    """Whether most of the kernels imported so far are still to be compiled."""
    return 2 * sum(any(folder.glob("*.nbi")) for folder in _folders) < len(_folders)


class CacheLocator(UserProvidedCacheLocator):
    """Numba's own locators go by a file's path and date, and so compile again wherever a version is installed."""

    def __init__(self, py_func: Callable[..., Any], py_file: str) -> None:
        self._py_file, self._lineno = py_file, py_func.__code__.co_firstlineno
        self._cache_path = str(_cache_folder(Path(py_file)))

    def get_source_stamp(self) -> str:
        return Path(self._cache_path).name

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> "CacheLocator":
        return cls(py_func, py_file)


def kernel(function: F) -> F:
    """Compile a function. It releases the GIL, since a worker that holds it is evicted from its Kafka group."""
    config: Any = numba.config
    others, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{__name__}.CacheLocator"
    try:
        return cast(F, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    finally:
        config.CACHE_LOCATOR_CLASSES = others


def inner(function: F) -> F:
    """A part of kernels that neither makes nor returns an array, and so is spared the counting of references."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """The same, for one whose work is less than the cost of passing its arrays."""
    return register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)
