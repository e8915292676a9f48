"""The two TOML files: sensors and settings."""

import json
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from ..errors import InputError, did_you_mean, explain
from ..sensors import Sensor, Sensors
from ..settings import Settings
from .text import read_text

T = TypeVar("T", bound=msgspec.Struct)


def read_sensors(path: Path) -> dict[str, Sensor]:
    tables = _read_toml(path).get("sensors")
    if not isinstance(tables, dict) or not tables:
        raise InputError(
            f"{path}: it lists no sensor. Add [sensors.NAME] with its kind, latitude_deg, longitude_deg and height_m."
        )
    return {name: _convert(table, Sensor, f"{path}, [sensors.{name}]") for name, table in tables.items()}


def sensors_as_toml(sensors: Sensors) -> str:
    def value(item: object) -> str:
        if not isinstance(item, dict):
            return json.dumps(item)
        return "{ " + ", ".join(f"{key} = {value(inner)}" for key, inner in item.items() if inner is not None) + " }"

    tables = msgspec.to_builtins(dict(sensors))
    return "[sensors]\n" + "".join(f"{json.dumps(name)} = {value(table)}\n" for name, table in tables.items())


def read_settings(path: Path | None) -> Settings:
    return Settings() if path is None else _convert(_read_toml(path), Settings, str(path))


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}. Correct that line.") from None


def _convert(table: Any, kind: type[T], place: str) -> T:
    _check_names(table, msgspec.inspect.type_info(kind), place, "")
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{place}: {explain(error)}. Correct it and run again.") from None


def _check_names(value: Any, kind: msgspec.inspect.Type, place: str, path: str) -> None:
    """Catch misspelt keys and choices here, where the right spelling can be offered."""
    if isinstance(kind, msgspec.inspect.LiteralType) and value not in kind.values:
        advice = did_you_mean(str(value), map(str, kind.values))
        raise InputError(f"{place}: {path.rstrip('.')} cannot be {value!r}. {advice}")
    if isinstance(kind, msgspec.inspect.StructType) and isinstance(value, dict):
        fields = {field.name: field.type for field in kind.fields}
        for key, item in value.items():
            if key not in fields:
                raise InputError(f"{place}: unknown key `{path}{key}`. {did_you_mean(key, fields)}")
            _check_names(item, fields[key], place, f"{path}{key}.")
