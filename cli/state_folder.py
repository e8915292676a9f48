"""The embedded Redis behind `track` and `export --state`."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..schemas import InputError, Settings
from ..streams.local_servers import local_redis
from ..streams.store.redis_store import Store


@contextmanager
def embedded_store(folder: Path | None, settings: Settings, *, create: bool = True) -> Iterator[Store]:
    """With no folder, nothing is kept."""
    with ExitStack() as stack:
        if folder is not None:
            if not create and not (folder / "appendonlydir").is_dir():
                raise InputError(f"{folder}: it holds no catalog. Name the folder that `track --state` was given.")
            lock = stack.enter_context((made_folder(folder, "--state") / "lock").open("w"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{folder}: another skyledger is using it. Wait for that one to end.") from None
        yield Store(stack.enter_context(local_redis(folder)), settings.store, create=create)


def made_folder(folder: Path, flag: str) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{flag}: cannot make the folder {folder} ({error.strerror}). Choose another.") from None
    return folder
