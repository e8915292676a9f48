"""The image searches: their speed beside sep's, and the blind one's reach on real backgrounds."""

import dataclasses
import io
import itertools
import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import sep

from skyledger.processors.imaging.blind.points import star_field
from skyledger.processors.imaging.pipeline import footprint_frame, search_image
from skyledger.processors.imaging.records import ImageRecordTable
from skyledger.processors.imaging.reduction import reduce_and_search, reduce_image, with_solution
from skyledger.scenarios.telescope import add_trail
from skyledger.scenarios.tight_orbit import EPOCH, TightOrbit
from skyledger.schemas import Settings
from skyledger.schemas.formats.fits import Exposure, read_exposures
from skyledger.schemas.settings import ImageSettings
from skyledger.streams.plate_solving import solve_plate
from skyledger.streams.star_catalogs import packaged_stars

_SETTINGS = ImageSettings()


def run(arguments: Namespace) -> Iterator[str]:
    yield from speeds(3 if arguments.quick else 40)
    backgrounds, crowded = (_exposures(arguments.data.parent / "images" / name) for name in ("modra", "loiano"))
    if not backgrounds:
        yield "no images/modra beside --data, so no streaks are injected"
        return
    runs = 2 if arguments.quick else 210
    for peak in (0.6,) if arguments.quick else (0.6, 0.4, 0.3):
        found, false = injected(backgrounds, peak, runs, np.random.default_rng(6))
        yield (
            f"300 px streaks that peak at {peak} sigma, injected into {len(backgrounds)} real frames: "
            f"{found} of {runs} found blind, {false} false"
        )
    for name, exposures in (("sparse", backgrounds), ("crowded", crowded)):
        for shape, exposure_s in (("streak", 4.0), ("point", 0.1)) if exposures else ():
            counts = primed_false_alarms(exposures, exposure_s, 2 * runs, np.random.default_rng(6))
            yield f"primed false alarms for a {shape} in {2 * runs} crops of {name} frames, at 0.01/0.001: {counts}"


def speeds(repeats: int) -> Iterator[str]:
    """Each from the pixels in memory, so both searches include the background and the stars."""
    rng = np.random.default_rng(6)
    scene = TightOrbit(1024, rng)
    exposure = scene.shot(0.0, 7.5, rng, stars=150).reduced.exposure
    tracker = scene.tracker()

    def extract() -> int:
        sky = sep.Background(exposure.pixels)
        return len(sep.extract(exposure.pixels - sky, 1.5, err=sky.globalrms))

    def primed() -> int:
        reduced = reduce_image(exposure)
        tracker.catalog.table(ImageRecordTable).items.clear()
        frame = footprint_frame(reduced, scene.telescope.sensor_id, scene.telescope.sensor, _SETTINGS)
        return len(search_image(tracker.search_context, reduced, frame).detections)

    assert primed() == 1, "the primed search missed its object"
    jobs = [extract, lambda: reduce_and_search(exposure, _SETTINGS), primed, *_solving_jobs(scene, rng)]
    sep_s, blind_s, primed_s, *solving_s = _medians_s(jobs, repeats)
    yield f"1024 x 1024, sep's background and extraction: {1000 * sep_s:.1f} ms"
    yield f"blind search: {1000 * blind_s:.1f} ms, {blind_s / sep_s:.2f} times sep's"
    yield f"primed search for one tight orbit: {1000 * primed_s:.1f} ms, {primed_s / sep_s:.2f} times sep's"
    for name, taken_s in zip(("a pointing", "the last solution"), solving_s, strict=True):
        yield f"plate solving from {name}: {1000 * taken_s:.1f} ms, {taken_s / sep_s:.2f} times sep's"


def _solving_jobs(scene: TightOrbit, rng: np.random.Generator) -> list[Callable[[], object]]:
    """Of 2 degree fields of the packaged stars, taken in turn, with pointings that are 0.3 degrees off."""
    telescope, fields = dataclasses.replace(scene.telescope, field_deg=2.0), []
    for aim_deg in rng.uniform([1, -60], [359, 60], (9, 2)):
        aim_rad, (ra_deg, dec_deg) = np.radians(aim_deg), aim_deg + np.array([0.0, 0.3])
        stars = np.vstack(
            [telescope.catalog_stars(packaged_stars(), aim_rad), telescope.stars_around(aim_rad, 100, rng)]
        )
        fits = telescope.expose(EPOCH, aim_rad, [], rng, stars, (ra_deg, dec_deg))
        fields.append(reduce_image(read_exposures(io.BytesIO(fits), _SETTINGS)[0]))
    last = [star_field(with_solution(fields[0], solve_plate(fields[0], None, _SETTINGS, [])), "")]
    first, later = itertools.cycle(fields), itertools.cycle(fields[1:])
    return [
        lambda: solve_plate(next(first), None, _SETTINGS, []),
        lambda: solve_plate(next(later), None, _SETTINGS, last),
    ]


def injected(backgrounds: list[Exposure], peak: float, runs: int, rng: np.random.Generator) -> tuple[int, int]:
    """How many streaks are found, with both ends within 5 px of their line; and how many others are reported."""
    found = false = 0
    for number in range(runs):
        exposure, turn = backgrounds[number % len(backgrounds)], rng.uniform(0, math.pi)
        along, across = np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])
        middle_px, light = rng.uniform(160, min(exposure.pixels.shape) - 160, 2), np.zeros_like(exposure.pixels)
        add_trail(light, middle_px + np.outer([-150, 150], along), 1.3, peak=peak)
        pixels = exposure.pixels + light * sep.Background(exposure.pixels).globalrms
        streaks = reduce_and_search(exposure._replace(pixels=pixels), _SETTINGS).streaks
        right = [
            np.abs((one.ends_px - middle_px) @ across).max() < 5 and abs((one.middle_px - middle_px) @ along) < 150
            for one in streaks
        ]
        found, false = found + any(right), false + len(right) - any(right)
    return found, false


def primed_false_alarms(backgrounds: list[Exposure], exposure_s: float, runs: int, rng: np.random.Generator) -> str:
    """A tight orbit is sought in pieces of real frames, which do not hold it."""
    scene, settings, probabilities = TightOrbit(256, rng, error_km=0.5), ImageSettings(false_alarm_probability=0.01), []
    scene.telescope = dataclasses.replace(scene.telescope, exposure_s=exposure_s)
    shot, tracker = scene.shot(0.0, 0.0, rng), scene.tracker(Settings(images=settings))
    for number in range(runs):
        pixels, (x, y) = backgrounds[number % len(backgrounds)].pixels, rng.integers(0, 768, 2)
        reduced = reduce_and_search(shot.reduced.exposure._replace(pixels=pixels[y : y + 256, x : x + 256]), settings)
        tracker.catalog.table(ImageRecordTable).items.clear()
        found = search_image(tracker.search_context, reduced, shot.frame).detections
        probabilities.append(
            min((one.false_alarm_probability for one in found if one.false_alarm_probability is not None), default=1.0)
        )
    return "/".join(str(sum(probability <= level for probability in probabilities)) for level in (0.01, 0.001))


def _exposures(folder: Path) -> list[Exposure]:
    return [read_exposures(io.BytesIO(path.read_bytes()), _SETTINGS)[0] for path in sorted(folder.glob("*.fit.gz"))]


def _medians_s(jobs: list[Callable[[], object]], repeats: int) -> list[float]:
    """CPU time, in turn, so that a busy machine slows all alike. The first round compiles."""
    times_s = np.empty((repeats + 1, len(jobs)))
    for row in times_s:
        for k, job in enumerate(jobs):
            start_s = time.process_time()
            job()
            row[k] = time.process_time() - start_s
    return np.median(times_s[1:], axis=0).tolist()
