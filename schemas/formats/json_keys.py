"""The keys of a JSON message that its type does not have. Decoding passes over them, so they are sought apart."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import msgspec
from msgspec import inspect

from ..frames import Cone, Footprint, Frame, Observation, Observer

_Shape = dict[str, "_Shape"]  # the keys of an object, and those of the objects under each


def _keys_only(*kinds: type[msgspec.Struct], **nested: Any) -> Any:
    names = dict.fromkeys(name for kind in kinds for name in kind.__struct_fields__) | nested
    fields = [(name, kind or msgspec.Raw, None) for name, kind in names.items()]
    return msgspec.defstruct("Keys", fields, forbid_unknown_fields=True, gc=False)


_FRAME_KEYS = msgspec.json.Decoder(
    _keys_only(
        Frame,
        observations=list[_keys_only(Observation)],  # type: ignore[misc]
        coverage=_keys_only(Cone, Footprint, kind=None) | None,
        observer=_keys_only(Observer) | None,
    )
)


def check_frame_keys(data: bytes | str) -> None:
    """Raises msgspec's error for an unknown key. It builds no values, so it costs a good frame little."""
    _FRAME_KEYS.decode(data)


def remove_unknown_keys(fields: dict[str, Any], *kinds: type[msgspec.Struct]) -> list[str]:
    """Returns their paths, such as observations.range_m."""
    return list(dict.fromkeys(_removed(fields, _shape(kinds), "")))


def _removed(value: Any, shape: _Shape, path: str) -> Iterator[str]:
    for item in value if isinstance(value, list) else [value]:
        for key in list(item) if isinstance(item, dict) else ():
            if key not in shape:
                del item[key]
                yield f"{path}{key:.60}"
            elif shape[key]:
                yield from _removed(item[key], shape[key], f"{path}{key}.")


@cache
def _shape(kinds: tuple[type[msgspec.Struct], ...]) -> _Shape:
    return _merged(inspect.multi_type_info(kinds))


def _merged(kinds: tuple[inspect.Type, ...]) -> _Shape:
    shape: _Shape = {}
    for kind in kinds:
        if isinstance(kind, inspect.UnionType):
            shape |= _merged(kind.types)
        elif isinstance(kind, inspect.ListType):
            shape |= _merged((kind.item_type,))
        elif isinstance(kind, inspect.StructType):
            shape |= {field.name: _merged((field.type,)) for field in kind.fields}
            shape |= {kind.tag_field: {}} if kind.tag_field else {}
    return shape
