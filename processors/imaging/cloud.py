"""What is kept of a track from one image to the next."""

from msgspec import Struct


class Cloud(Struct):
    pass
