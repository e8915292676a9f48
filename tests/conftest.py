"""Real servers on loopback, and the shared data where it is present."""

import os
import uuid
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings as hypothesis_settings

from skyledger.schemas.settings import KafkaSettings, Settings, StoreSettings
from skyledger.streams.local_servers import free_port, kafka_jars, local_kafka, local_redis, local_tansu

hypothesis_settings.register_profile("seeded", deadline=None, derandomize=True, database=None)
hypothesis_settings.load_profile("seeded")

DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_report_header():
    if not kafka_jars():
        return "Java or the Apache Kafka jars are missing, so the broker is Tansu."
    return None


def pytest_collection_modifyitems(items):
    """The slow files start first, so that the last to end is a short one."""
    items.sort(
        key=lambda item: ("real_data" not in item.nodeid, "test_docs" not in item.nodeid, "streams" not in item.nodeid)
    )


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    with local_redis(tmp_path_factory.mktemp("redis"), free_port()) as url:
        yield url


@pytest.fixture(scope="session")
def tansu(tmp_path_factory):
    with local_tansu(tmp_path_factory.mktemp("tansu"), free_port()) as address:
        yield address


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    if not kafka_jars():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "Apache Kafka needs Java 17 and its jars: see `make kafka`"
        )
    with local_kafka(kafka_jars(), tmp_path_factory.mktemp("kafka"), free_port()) as address:
        yield address


@pytest.fixture
def broker(request):
    return request.getfixturevalue("kafka" if kafka_jars() or os.environ.get("CI") else "tansu")


@pytest.fixture
def settings():
    """With topics and keys that no other test shares."""
    prefix = f"test-{uuid.uuid4().hex[:8]}"
    return Settings(kafka=KafkaSettings(prefix=prefix, input_partitions=1), store=StoreSettings(prefix=prefix))
