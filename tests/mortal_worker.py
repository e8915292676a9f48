"""`skyledger`, but killed or frozen at the step of commit or publish that the file $DEATH_NOTE comes to name."""

import inspect
import os
import signal
import sys
from pathlib import Path

STEPS = [
    "after Store.commit",
    "before Store.commit",
    "before Agents.acknowledge",
    "after Agents.acknowledge",
    "before AIOKafkaProducer.send",
    "after AIOKafkaProducer.send",
    "before Outbox.remove",
    "after Outbox.remove",
]


def reached(step):
    note = Path(os.environ["DEATH_NOTE"])
    if note.exists() and (fate := note.read_text()) in (step, f"freeze {step}"):
        note.unlink()
        os.kill(os.getpid(), signal.SIGKILL if fate == step else signal.SIGSTOP)


def mark(owner, name):
    method, step = getattr(owner, name), f"{owner.__name__}.{name}"

    def plain(*arguments):
        reached(f"before {step}")
        return (method(*arguments), reached(f"after {step}"))[0]

    async def awaited(*arguments, **options):
        reached(f"before {step}")
        return (await method(*arguments, **options), reached(f"after {step}"))[0]

    setattr(owner, name, awaited if inspect.iscoroutinefunction(method) else plain)


if __name__ == "__main__":
    from aiokafka import AIOKafkaProducer

    from skyledger.cli.main import main
    from skyledger.streams.kafka.agents import Agents
    from skyledger.streams.store.outbox import Outbox
    from skyledger.streams.store.redis_store import Store

    for place in ((Store, "commit"), (Agents, "acknowledge"), (AIOKafkaProducer, "send"), (Outbox, "remove")):
        mark(*place)
    sys.exit(main())
