"""`skyledger restore`: a backup into an empty Redis."""

from argparse import Namespace

from ..schemas.formats.config import read_settings
from ..streams.store.backup import restore
from ..streams.store.redis_store import Store


def run(arguments: Namespace) -> None:
    restore(Store(arguments.redis, read_settings(arguments.config).store), arguments.file)
