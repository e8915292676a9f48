"""Ids made from the identity of an input, so that every worker makes the same ones."""

import hashlib

OUR_PREFIX = "SL-"  # of the tracks that Skyledger starts


def id_from(*parts: str) -> str:
    return hashlib.blake2b("\n".join(parts).encode(), digest_size=10).hexdigest()


def new_track_id(*parts: str) -> str:
    return OUR_PREFIX + id_from(*parts)[:12]
