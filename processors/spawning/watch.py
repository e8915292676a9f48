"""A spawn watch, as it is stored."""

from msgspec import Struct


class Watch(Struct):
    pass
