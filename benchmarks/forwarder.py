"""The peer of the latency case: a Faust agent, set up as a worker's are, that only forwards each message."""

import asyncio
import sys
import tempfile

from aiokafka import AIOKafkaProducer

from skyledger.schemas.settings import KafkaSettings
from skyledger.streams.kafka.agents import Agents
from skyledger.streams.kafka.cluster import Cluster
from skyledger.streams.kafka.topics import TOPICS


async def forward(broker: str, scratch: str) -> None:
    with Cluster(broker, settings := KafkaSettings(prefix="forwarded", input_partitions=1)) as cluster:
        cluster.create(TOPICS)
    agents = Agents(broker, settings, "forwarder", ("frames",), 64, scratch)
    await agents.start()
    async with AIOKafkaProducer(bootstrap_servers=broker, acks="all") as producer:
        print("ready", flush=True)
        async for batch in agents.batches():
            await asyncio.gather(*[await producer.send("forwarded.associations", one.message.value) for one in batch])
            await agents.acknowledge(batch)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(forward(sys.argv[1], folder))
