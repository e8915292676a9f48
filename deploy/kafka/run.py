"""`make kafka`: Apache Kafka and Redis on their usual ports of this machine, until Ctrl-C."""

import signal
import sys
from contextlib import suppress
from pathlib import Path

from skyledger.schemas.errors import ServiceError
from skyledger.streams.local_servers import kafka_jars, local_kafka, local_redis


def main() -> None:
    jars, folder = kafka_jars(), Path("out/servers")
    if jars is None:
        raise ServiceError("Apache Kafka needs Java 17 and Maven. Install them and run this again.")
    (folder / "redis").mkdir(parents=True, exist_ok=True)
    with local_kafka(jars, folder / "kafka", 9092) as broker, local_redis(folder / "redis", 6379) as url:
        print(f"--broker {broker} --redis {url}\nTheir data is in {folder}. Ctrl-C stops them.", flush=True)
        with suppress(KeyboardInterrupt):
            signal.pause()


if __name__ == "__main__":
    try:
        main()
    except ServiceError as error:
        sys.exit(str(error))
