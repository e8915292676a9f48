"""Images through Kafka, to a real worker."""

import base64

import numpy as np
from helpers import serving, settings_file, until
from msgspec.structs import replace

from skyledger.cli.main import main
from skyledger.scenarios.tight_orbit import EPOCH, TRACK_ID, TightOrbit
from skyledger.schemas import Frame, Image, ImageReference, ImageResult, Reject
from skyledger.schemas.formats.config import sensors_as_toml
from skyledger.schemas.settings import ImageSettings
from skyledger.streams.client import Publisher, Subscription
from skyledger.streams.inputs import Input, Provenance
from skyledger.streams.store.ledger import Ledger
from skyledger.streams.store.redis_store import Store


def test_each_image_counts_once_across_a_kill_and_holds_up_no_frame(broker, redis_url, settings, tmp_path):
    rng, sensors_file = np.random.default_rng(6), tmp_path / "sensors.toml"
    settings = replace(settings, images=ImageSettings(folder=str(tmp_path), max_message_mib=0))
    config, store = settings_file(settings, tmp_path), Store(redis_url, settings.store)
    small, large = (TightOrbit(side_px, np.random.default_rng(0)) for side_px in (256, 4096))
    sensors_file.write_text(sensors_as_toml({"scope": small.telescope.sensor}))
    Ledger(store, {}, settings).process([Input(Provenance("-"), small.entry)])
    images = [Image("scope", scene.fits(10.0 * k, 9.0, rng, 20)[0]) for k, scene in enumerate([small, large, small])]
    assert len(images[1].fits) > 32 * 2**20
    absurd = images[0].fits.replace(b"NAXIS1  =" + b"256".rjust(21), b"NAXIS1  =" + b"2560000".rjust(21))
    (tmp_path / "last.fits").write_bytes(small.fits(30.0, 9.0, rng, 20)[0])

    with Publisher(broker, settings.kafka) as publisher:
        publisher.publish([Image("scope", absurd), ImageReference("../last.fits"), *images, images[0]])
        with serving(broker, redis_url, sensors_file, config) as worker:
            until(lambda: store.counts()["frames"])  # the first image is done, and the large one begun
            publisher.publish([Frame(frame_id="between", sensor_id="scope", time=EPOCH, observations=[])])
            until(lambda: store.counts()["frames"] > 1)
            worker.process.kill()
    assert (
        main(["send", f"{tmp_path}/last.fits", f"--broker={broker}", f"--sensors={sensors_file}", f"--config={config}"])
        == 0
    )
    # Every message comes again, as if no offset had been committed; nor must the dead worker's session run out.
    with serving(broker, redis_url, sensors_file, config, "--replay") as worker:
        until(lambda: worker.settled(5, rejected=2))
        assert worker.get("/api/status")[1]["repeated"] == 1
        assert worker.get(f"/api/tracks/{TRACK_ID}")[1]["detections"] == 4
        cut_outs = worker.get(f"/api/tracks/{TRACK_ID}/images")[1]
        assert [member["track_id"] for member in worker.get(f"/api/tracks/{TRACK_ID}/family")[1]] == [TRACK_ID]
    assert len(cut_outs) == 4 and all(len(base64.b64decode(one["greys"])) >= 48**2 for one in cut_outs)

    with Subscription(broker, "associations", "rejects", settings=settings.kafka) as subscription:
        results, rejects = {}, set()

        def all_arrived():
            for message in subscription.poll(0.2):
                if isinstance(message, Reject):
                    rejects.add(message.reason)
                else:
                    assert results.setdefault(message.frame_id, message) == message
            return len(results) == 5 and len(rejects) == 2

        until(all_arrived)
    assert [isinstance(one, ImageResult) for one in results.values()] == [True, False, True, True, True]
    assert [item.track_id for one in results.values() for item in one.associations] == [TRACK_ID] * 4
    assert "max_megapixels" in max(rejects) and "not under" in min(rejects)
