"""The sensors file of a running worker, which is read again when it changes."""

import logging
from pathlib import Path

from ..schemas import InputError
from ..schemas.formats.config import read_sensors

_log = logging.getLogger(__name__)


class SensorFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._state, self.sensors = self._size_and_time(), read_sensors(path)

    def changed(self) -> bool:
        """A file that cannot be used is reported once, and the sensors stay as they were."""
        if (state := self._size_and_time()) == self._state:
            return False
        self._state, old = state, self.sensors
        try:
            self.sensors = read_sensors(self._path)
        except (InputError, OSError) as error:
            _log.warning("The sensors stay as they were: %s", error)
        names = sorted(name for name in {*old, *self.sensors} if old.get(name) != self.sensors.get(name))
        if names:
            _log.info("Read %s again. Added, changed or removed: %s.", self._path, ", ".join(names))
        return bool(names)

    def _size_and_time(self) -> tuple[int, int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns
