"""`skyledger backup`: the catalog as one file."""

from argparse import Namespace

from ..schemas.formats.config import read_settings
from ..streams.store.backup import back_up
from ..streams.store.redis_store import Store


def run(arguments: Namespace) -> None:
    back_up(Store(arguments.redis, read_settings(arguments.config).store, create=False), arguments.out)
