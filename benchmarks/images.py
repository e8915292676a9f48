"""The image searches: their speed beside sep's, and the blind one's reach on real backgrounds."""

import io
import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterator

import numpy as np
import sep

from skyledger.processors.imaging.framing import empty_frame, filled_frame
from skyledger.processors.imaging.picture import prepared, searched_blind
from skyledger.processors.shelf import Shelf
from skyledger.scenarios.telescope import add_trail
from skyledger.scenarios.tight_orbit import TightOrbit
from skyledger.schemas.formats.fits import Exposure, read_exposures
from skyledger.schemas.settings import ImageSettings

_SETTINGS = ImageSettings()


def run(arguments: Namespace) -> Iterator[str]:
    yield from speeds(3 if arguments.quick else 40)
    paths = sorted((arguments.data.parent / "images" / "modra").glob("*.fit.gz"))
    backgrounds = [read_exposures(io.BytesIO(path.read_bytes()), _SETTINGS)[0] for path in paths]
    if not backgrounds:
        yield "no images/modra beside --data, so no streaks are injected"
        return
    runs = 2 if arguments.quick else 210
    for peak in (0.6,) if arguments.quick else (0.6, 0.4, 0.3):
        found, false = injected(backgrounds, peak, runs, np.random.default_rng(6))
        yield f"300 px streaks that peak at {peak} sigma in real frames: {found} of {runs} found blind, {false} false"


def speeds(repeats: int) -> Iterator[str]:
    """Each from the pixels in memory, so both searches include the background and the stars."""
    rng = np.random.default_rng(6)
    scene = TightOrbit(1024, rng)
    exposure = scene.shot(0.0, 7.5, rng, stars=150).picture.exposure
    tracker = scene.tracker()

    def extract() -> int:
        sky = sep.Background(exposure.pixels)
        return len(sep.extract(exposure.pixels - sky, 1.5, err=sky.globalrms))

    def primed() -> int:
        picture, tracker.catalog.clouds = prepared(exposure), Shelf()
        frame = empty_frame(picture, scene.telescope.sensor_id, scene.telescope.sensor, _SETTINGS)
        return len(filled_frame(tracker, picture, frame)[1])

    assert primed() == 1, "the primed search missed its object"
    sep_s, blind_s, primed_s = _medians_s([extract, lambda: searched_blind(exposure, _SETTINGS), primed], repeats)
    yield f"1024 x 1024, sep's background and extraction: {1000 * sep_s:.1f} ms"
    yield f"blind search: {1000 * blind_s:.1f} ms, {blind_s / sep_s:.2f} times sep's"
    yield f"primed search for one tight orbit: {1000 * primed_s:.1f} ms, {primed_s / sep_s:.2f} times sep's"


def injected(backgrounds: list[Exposure], peak: float, runs: int, rng: np.random.Generator) -> tuple[int, int]:
    """How many streaks are found, with both ends within 5 px of their line; and how many others are reported."""
    found = false = 0
    for number in range(runs):
        exposure, turn = backgrounds[number % len(backgrounds)], rng.uniform(0, math.pi)
        along, across = np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])
        middle_px, light = rng.uniform(160, min(exposure.pixels.shape) - 160, 2), np.zeros_like(exposure.pixels)
        add_trail(light, middle_px + np.outer([-150, 150], along), 1.3, peak=peak)
        pixels = exposure.pixels + light * sep.Background(exposure.pixels).globalrms
        streaks = searched_blind(exposure._replace(pixels=pixels), _SETTINGS).streaks
        right = [
            np.abs((one.ends_px - middle_px) @ across).max() < 5 and abs((one.middle_px - middle_px) @ along) < 150
            for one in streaks
        ]
        found, false = found + any(right), false + len(right) - any(right)
    return found, false


def _medians_s(jobs: list[Callable[[], object]], repeats: int) -> list[float]:
    """In turn, so that a busy machine slows all alike. The first round compiles."""
    times_s = np.empty((repeats + 1, len(jobs)))
    for row in times_s:
        for k, job in enumerate(jobs):
            start_s = time.perf_counter()
            job()
            row[k] = time.perf_counter() - start_s
    return np.median(times_s[1:], axis=0).tolist()
