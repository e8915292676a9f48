"""`skyledger delete`, `merge`, `unmerge`, `detach`, `withdraw`, `retry` and `republish`: one command into Redis."""

import logging
from argparse import Namespace

import msgspec

from ..schemas import InputError
from ..schemas.formats.config import read_sensors, read_settings
from ..schemas.formats.messages import decode_command
from ..streams.inputs import Input, Provenance
from ..streams.store.ledger import Ledger
from .arguments import CORRECTIONS
from .load import check_outcome
from .progress import counted
from .stored import opened_store

# The field of the message that each argument fills.
_FIELDS = {
    "track_id": "track_id",
    "into": "into",
    "sensor": "sensor_id",
    "from": "start",
    "to": "end",
    "reason": "reason",
}
_LEFT_TO_WORKERS = {
    "retry": "A worker will read the rejected frames and images again, and log how they fared.",
    "republish": "A worker will publish the catalog again. It is done when `unpublished` in /api/status is 0.",
}

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    given = {field: value for name, field in _FIELDS.items() if (value := getattr(arguments, name, None))}
    command = decode_command(msgspec.json.encode({"type": CORRECTIONS[arguments.command], **given}))
    settings = read_settings(arguments.config)
    sensors = read_sensors(arguments.sensors) if "sensors" in arguments else {}
    with opened_store(arguments, settings) as store:
        ledger = Ledger(store, sensors, settings, with_states=bool(arguments.redis))
        batch = ledger.process([Input(Provenance("the command line"), command)])
    check_outcome(ledger, 1)
    if batch.rejects:
        raise InputError(batch.rejects[0].reason)
    for event in batch.events:
        print(msgspec.json.encode(event).decode())
    _log.info("%s", _LEFT_TO_WORKERS.get(arguments.command) or f"Done, with {counted(len(batch.events), 'event')}.")
