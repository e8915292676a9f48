"""Trails that flash or are dashed: rows of like spots at even steps, which the calibration took for stars."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Array
from ...kernels.compilation import inner, kernel
from ..calibration.background import Pixels
from ..calibration.image import CalibratedImage
from ..calibration.stars import PEAK_SNR, SNR, X, Y, stellar_hwhm_px, value_at
from ..fitting import SourceFit
from ..lines import Line, axes_of
from .profiles import along_profile, runs_of, strip

_LONGEST_DASH_WIDTHS = 50.0  # longer ones of one length are taken for a train of objects
_LEAST_DASH_WIDTHS = 8.0  # a shorter one is a point
_LEAST_FLASHES, _MOST_MISSING = 4, 3  # the latter in a row, as behind stars
_POINT_RUN_HWHMS = 2.3  # the length of a filtered point, at the level where a flash ends
_ALIKE = 2.0  # the factor by which the flashes' brightness may differ from the first one's
_LIT, _DARK = 0.4, 0.35  # of a flash's height: where it ends, and the most that is left between two
_PLACE_PX, _PERIOD_ERROR = 1.2, 0.03  # how far a flash may be from where the others put it
_MOST_PEAKS, _NEIGHBOURS, _MOST_SEEDS = 3000, 30, 30
_MOST_CHANCE_ROWS = 3e-4  # in an image


class _Row(NamedTuple):
    spans_px: Array  # the start and end of each flash, along the line
    period_px: float
    whole: int  # how many lie where the period puts them; the shutter or the image's edge may cut others short
    run_px: float  # the length of a whole one, with the PSF's


def flash_seeds(image: CalibratedImage) -> Iterator[Line]:
    """From a peak to a like one, where the row goes on at the same step. The longest rows come first."""
    peaks = np.ascontiguousarray(image.peaks[:_MOST_PEAKS, [X, Y, SNR]])
    rows = _longest_rows(image.psf_filtered, peaks, 3 * stellar_hwhm_px(image.psf_px))
    for first in np.argsort(-rows[:, 0], kind="stable")[:_MOST_SEEDS].tolist():
        if rows[first, 0] >= _LEAST_FLASHES:
            yield Line(peaks[[first, int(rows[first, 1])], :2], image.psf_px)


@inner
def _steps(image: Pixels, x: float, y: float, dx: float, dy: float, height: float) -> int:
    count = 0
    while count < 6 and height / _ALIKE < value_at(image, x + (count + 1) * dx, y + (count + 1) * dy) < height * _ALIKE:
        count += 1
    return count


@kernel
def _longest_rows(image: Pixels, peaks: Array, least_step_px: float) -> Array:
    """For each peak, the most flashes in a row with it, and the next of them. The peaks come brightest first."""
    rows, last = np.zeros((len(peaks), 2)), 0
    for i in range(len(peaks)):
        x, y, height = peaks[i, 0], peaks[i, 1], peaks[i, 2]
        while last < len(peaks) and peaks[last, 2] * _ALIKE > height:
            last += 1
        # With longer steps than this, like stars make rows by chance.
        most_px2 = _NEIGHBOURS * image.size / (math.pi * (last - i))
        for j in range(i + 1, last):
            dx, dy = peaks[j, 0] - x, peaks[j, 1] - y
            if least_step_px**2 < dx * dx + dy * dy < most_px2:
                count = 2 + _steps(image, x, y, -dx, -dy, height) + _steps(image, x + dx, y + dy, dx, dy, height)
                if count >= max(_LEAST_FLASHES, rows[i, 0] + 1):
                    darkest = height
                    for k in range(1, 8):
                        darkest = min(darkest, value_at(image, x + k * dx / 8, y + k * dy / 8))
                    if darkest < _DARK * height:
                        rows[i, 0], rows[i, 1] = count, j
    return rows


def flashing_trail(image: CalibratedImage, line: Line) -> SourceFit | None:
    """The row of flashes that has one at the line's first end, if chance would not have made it."""
    line, flash_px = line._replace(width_px=image.psf_px), line.ends_px[0]
    height = float(value_at(image.psf_filtered, *flash_px.tolist()))
    if not height > 0.8 * PEAK_SNR:
        return None
    row, reach_px = None, math.hypot(*image.bad.shape)
    along_px = np.arange(-reach_px, reach_px)
    for _ in range(5):
        ridge = strip(image.psf_filtered, image.bad, line, along_px, np.zeros(1))[:, 0]
        before, row = row, _best_row(along_px, ridge, float(line.coordinates_px(flash_px)[0]), height, image.psf_px)
        if row is None or (before and len(row.spans_px) <= len(before.spans_px)):
            break
        line = line.through(row.spans_px.mean(axis=1), _offsets_px(image, line, row)[0])
    if row is None or row.whole < _LEAST_FLASHES:
        return None
    centres_px = row.spans_px.mean(axis=1)
    tops = np.interp(centres_px, along_px, ridge)
    gaps_px = row.spans_px[:-1, 1] + (row.period_px - row.run_px) / 2
    point_px = _POINT_RUN_HWHMS * stellar_hwhm_px(image.psf_px)
    dash_px = math.sqrt(max(row.run_px**2 - point_px**2, 0.0))
    if (
        not np.median(np.nan_to_num(np.interp(gaps_px, along_px, ridge))) < _DARK * np.median(tops)
        or _crosses_trails(image, line.part(*row.spans_px[[0, -1], [0, 1]]), _LIT * float(np.median(tops)))
        or dash_px > _LONGEST_DASH_WIDTHS * image.psf_px
        or _chance_rows(image, line, row, tops, max(row.run_px / (1.5 * point_px), 1.0)) > _MOST_CHANCE_ROWS
    ):
        return None
    trail = _trail(image, line, row, dash_px, tops)
    for end, way in ((-1, 1), (0, -1)):
        # Where the next flashes would be, light that is not like them may be theirs with a star's.
        places_px = row.spans_px[end, end] + way * (np.arange(1, _MOST_MISSING + 1) * row.period_px - row.run_px / 2)
        hidden = np.cumprod(np.interp(places_px, along_px, ridge) > _LIT * np.median(tops)).sum()
        # And a flash beyond missing ones may be a star.
        skipped_px = max(abs(centres_px[end] - centres_px[end - way]) - row.period_px, 0.0)
        trail = trail.with_last_end(0.0, 0.6 * (hidden * row.period_px + skipped_px)).reversed()
    return trail


def _crosses_trails(image: CalibratedImage, line: Line, level: float) -> bool:
    """A line across evenly spaced trails is dashed too, but so are the lines to both sides of it."""
    along_px, across_px = np.arange(line.length_px), np.array([-6, 0, 6]) * image.psf_px
    left, own, right = (strip(image.psf_filtered, image.bad, line, along_px, across_px) > level).sum(axis=0)
    return bool(min(left, right) > own / 2)


def _best_row(along_px: Array, ridge: Array, first_px: float, height: float, psf_px: float) -> _Row | None:
    """With the step to each of the first flash's neighbours in turn as the period."""
    runs = runs_of(ridge > max(_LIT * height, 2.5))
    tops = np.fmax.reduceat(ridge, runs[:, 0]) if len(runs) else np.zeros(0)
    spans_px = (along_px[0] + runs - 0.5)[(tops > height / _ALIKE) & (tops < height * _ALIKE)]
    centres_px = spans_px.mean(axis=1)
    if len(spans_px) < _LEAST_FLASHES:
        return None
    first, rows = int(np.abs(centres_px - first_px).argmin()), []
    for second in {max(first - 2, 0), max(first - 1, 0), *range(first, min(first + 3, len(spans_px)))} - {first}:
        period_px, run_px = abs(centres_px[second] - centres_px[first]), float(np.diff(spans_px[[first, second]]).max())
        error_px, whole, members = _PLACE_PX + _PERIOD_ERROR * period_px, {0: first}, {first}
        for way in (1, -1):
            number, missing = 0, 0
            while missing < _MOST_MISSING:
                number, nearest = number + way, max(whole) if way > 0 else min(whole)
                off_px = spans_px - centres_px[whole[nearest]] - (number - nearest) * period_px
                own = int(np.abs(off_px.sum(axis=1)).argmin())
                missing += 1
                if abs(off_px[own].mean()) < error_px and abs(np.ptp(off_px[own]) - run_px) < 0.3 * run_px + 2 * psf_px:
                    whole[number], missing = own, 0
                    period_px = (centres_px[whole[max(whole)]] - centres_px[whole[min(whole)]]) / (
                        max(whole) - min(whole)
                    )
                inner_px, outer_px = way * off_px[own][::way]
                cut_short = missing == 1 and abs(inner_px + run_px / 2) < error_px and outer_px < run_px / 2
                if not missing or cut_short:
                    members.add(own)
        rows.append(
            _Row(
                spans_px[sorted(members)],
                period_px,
                len(whole),
                float(np.median(np.diff(spans_px[list(whole.values())]))),
            )
        )
    best = max(rows, key=lambda row: (row.whole, row.period_px))
    return best if best.whole > 2 else None


def _offsets_px(image: CalibratedImage, line: Line, row: _Row) -> tuple[Array, Array]:
    """Of the flashes from the line, and their sigmas across it."""
    across_px = np.linspace(-3, 3, 19) * line.width_px
    along_px = (row.spans_px[:, :1] + np.diff(row.spans_px) * np.linspace(0.2, 0.8, 5)).ravel()
    values = np.nan_to_num(strip(image.psf_filtered, image.bad, line, along_px, across_px))
    sections = values.reshape(len(row.spans_px), 5, -1).mean(axis=1)
    weights = np.maximum(sections - sections.max(axis=1, keepdims=True) / 2, 0.0) + 1e-9
    half_widths_px = (weights > 1e-9).sum(axis=1) * (across_px[1] - across_px[0]) / 2
    variances = np.maximum(half_widths_px**2 / (2 * math.log(2)) - image.psf_px**2 - 1 / 6, 0.1)
    return weights @ across_px / weights.sum(axis=1), np.sqrt(variances)


def _chance_rows(image: CalibratedImage, line: Line, row: _Row, tops: Array, spots: float) -> float:
    """How many such rows the stars would make. Any two like ones start a row, and the rest must be lit by chance.

    A dash counts as so many spots. That chance is the whole image's or, as in a cluster, that beside the row.
    """
    level, (start_px, end_px) = float(np.median(tops)), row.spans_px[[0, -1], [0, 1]]
    faintest = max(level / _ALIKE, float(np.percentile(np.nan_to_num(tops), 20)) * 0.9)
    stars = max(int(((image.peaks[:, SNR] > faintest) & (image.peaks[:, SNR] < level * _ALIKE)).sum()), row.whole)
    across_px = np.outer([-1, 1], np.linspace(6, 30, 7)).ravel() * image.psf_px
    beside = strip(image.psf_filtered, image.bad, line, np.arange(start_px, end_px), across_px)
    lit = max(float(np.mean(sample > faintest)) for sample in (beside, image.psf_filtered[::3, ::3]))
    error_px = _PLACE_PX + _PERIOD_ERROR * row.period_px
    lit = min(lit * (1 + error_px / image.psf_px), 1.0)
    places = max(round((end_px - start_px - row.run_px) / row.period_px) + 1, row.whole)
    # Stars that happen to be lit there would lie anywhere within the tolerance, and bright flashes lie exactly.
    centres_px = row.spans_px.mean(axis=1)
    numbers = np.round((centres_px - centres_px[0]) / row.period_px)
    late_px = centres_px - np.polyval(np.polyfit(numbers, centres_px, 1), numbers)
    errors = np.array([late_px / error_px, _offsets_px(image, line, row)[0] / (1.5 * image.psf_px)])
    exact = float(np.minimum(3 * np.sqrt((errors**2).sum(axis=1) / (len(numbers) - 2)) + 0.05, 1.0).prod())
    return (
        stars**2 / 2 * math.comb(places - 2, row.whole - 2) * lit ** (row.whole * spots - 2) * exact ** (row.whole - 2)
    )


def _trail(image: CalibratedImage, line: Line, row: _Row, dash_px: float, tops: Array) -> SourceFit:
    """The shutter opened and closed in the dark before the first flash and after the last; or one may be lost."""
    gap_px, blur_px = row.period_px - dash_px, (row.run_px - dash_px) / 2
    offsets_px, widths_px = _offsets_px(image, line, row)
    line = line._replace(width_px=float(np.median(widths_px)))
    snrs = np.nan_to_num(tops) * math.sqrt(1 + dash_px / (2 * math.sqrt(math.pi) * image.psf_px))
    across_px = max(float(offsets_px.std()), 1.5 * image.psf_px / float(np.median(snrs)))

    def fit(span_px: Array, snr: float, sigmas_px: list[float]) -> SourceFit:
        part = line.part(*span_px)
        sums, weights = along_profile(image.normalised, image.bad, part, np.arange(part.length_px + 1))
        flux = float(sums.sum() / max(weights.max(), 1e-9)) * math.sqrt(math.tau) * line.width_px
        axes = axes_of(part.ends_px)
        covariance_px2 = np.kron(np.eye(2), axes.T @ np.diag(np.square(sigmas_px)) @ axes)
        return SourceFit(part.ends_px, covariance_px2, snr, flux, line.width_px, bow_px=part.bow_px)

    spans_px, size_px = row.spans_px + np.array([blur_px, -blur_px]), np.array(image.bad.shape[::-1])
    ends_px = spans_px[[0, -1], [0, 1]] + np.array([-0.5, 0.5]) * gap_px
    beyond_px = line.points_px(ends_px + np.array([-1, 1]) * (gap_px / 2 + 2 * image.psf_px))
    first_cut, last_cut = ((beyond_px < 0) | (beyond_px > size_px - 1)).any(axis=1).tolist()
    sigmas_px = [math.hypot(gap_px / math.sqrt(12), row.period_px / 4), 2 * across_px / math.sqrt(len(tops))]
    dashes = [fit(span_px, snr, [image.psf_px, across_px]) for span_px, snr in zip(spans_px, snrs, strict=True)]
    parts = tuple(dash for dash in dashes if dash.length_px > _LEAST_DASH_WIDTHS * image.psf_px)
    return fit(ends_px, float(np.linalg.norm(snrs)), sigmas_px)._replace(cut=(first_cut, last_cut), parts=parts)
