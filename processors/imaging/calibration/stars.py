"""Finding and masking the stars, be they points or, when the mount follows something else, trails."""

import math

import numpy as np
from scipy import fft, ndimage

from ...kernels.arrays import Array, Mask
from ...kernels.compilation import inner, kernel
from ..templates import template_of
from .background import Pixels

X, Y, SNR, HWHM_PX, RADIUS_PX = range(5)  # the columns of a peak. Its radius is 0 if it is on a ridge
PEAK_SNR = 5.0
SHARPEST = 0.82  # times a star's width: a cosmic ray is narrower
_SPOKES, _WIDEST_PX = 32, 120
_DEFAULT_PSF_PX = 1.2
_LEAST_TRAILS = 5


@kernel
def smoothed(normalised: Pixels, sigma_px: float, result: Pixels) -> Pixels:
    """The matched filter of a Gaussian spot, into `result`. White noise keeps its variance."""
    reach, (height, width) = int(3 * sigma_px + 0.5), normalised.shape
    taps = np.empty(2 * reach + 1, np.float32)
    for k in range(len(taps)):
        taps[k] = math.exp(-0.5 * ((k - reach) / sigma_px) ** 2) / math.sqrt(sigma_px * math.sqrt(math.pi))
    row = np.zeros(width + 2 * reach, np.float32)
    middle = row[reach:]
    for y in range(height):
        for x in range(width):
            middle[x] = result[y, x] = 0
        for k in range(max(reach - y, 0), min(len(taps), height + reach - y)):
            add_scaled(middle, normalised[y + k - reach], taps[k], width)
        for k in range(len(taps)):
            add_scaled(result[y], row[k:], taps[k], width)
    return result


@inner
def add_scaled(total: Pixels, values: Pixels, weight: float, count: int) -> None:
    for x in range(np.uint64(count)):  # unsigned, so that it vectorises
        total[x] += weight * values[x]


@inner
def value_at(image: Pixels, x: float, y: float) -> float:
    if not (0 <= x < image.shape[1] - 1 and 0 <= y < image.shape[0] - 1):
        return math.nan
    i, j = int(y), int(x)
    upper = image[i, j] + (x - j) * (image[i, j + 1] - image[i, j])
    return upper + (y - i) * (image[i + 1, j] + (x - j) * (image[i + 1, j + 1] - image[i + 1, j]) - upper)


@inner
def _ring(image: Pixels, x: float, y: float, radius: float, spokes: Array, ordered: Array) -> float:
    """The median on a circle."""
    count = 0
    for k in range(0, _SPOKES, 2):
        value = value_at(image, x + radius * spokes[k, 0], y + radius * spokes[k, 1])
        if not math.isnan(value):
            place = count
            while place and ordered[place - 1] > value:
                ordered[place] = ordered[place - 1]
                place -= 1
            ordered[place], count = value, count + 1
    return (ordered[count // 2] + ordered[(count - 1) // 2]) / 2 if count else 0.0


@inner
def _on_ridge(image: Pixels, x: float, y: float, height: float, hwhm_px: float, spokes: Array) -> bool:
    """Whether the light carries on, about as bright, in some direction."""
    for k in range(_SPOKES):
        alike = 0
        for step in range(6):
            radius = (1.5 + 0.7 * step) * hwhm_px
            alike += (
                0.35 * height < value_at(image, x + radius * spokes[k, 0], y + radius * spokes[k, 1]) < 1.3 * height
            )
            if alike < step:
                break
        if alike >= 5:
            return True
    for k in range(_SPOKES // 2):  # or both ways, as from the middle of a short streak
        steps = 0
        for way in (-0.25 * hwhm_px, 0.25 * hwhm_px):
            for step in range(1, 20):
                value = value_at(image, x + step * way * spokes[k, 0], y + step * way * spokes[k, 1])
                if not 0.45 * height < value < 1.3 * height:
                    break
                steps += 1
        if steps >= 15:
            return True
    return False


@kernel
def _peaks(image: Pixels, least: float, spokes: Array) -> Array:
    height, width = image.shape
    found, count, ordered = np.empty((height * width // 16 + 1, 5)), 0, np.empty(_SPOKES)
    for i in range(height):
        over = 0
        for j in range(width):
            over += image[i, j] >= least
        for j in range(width if over else 0):
            top = image[i, j]
            if top < least or count == len(found):
                continue
            highest = True
            for a in range(max(i - 1, 0), min(i + 2, height)):
                for b in range(max(j - 1, 0), min(j + 2, width)):
                    highest &= image[a, b] < top or (image[a, b] == top and (a, b) >= (i, j))
            if not highest:
                continue
            x, y = float(j), float(i)
            if 0 < i < height - 1 and 0 < j < width - 1:
                x += (image[i, j + 1] - image[i, j - 1]) / (2 * (2 * top - image[i, j + 1] - image[i, j - 1]) + 1e-6)
                y += (image[i + 1, j] - image[i - 1, j]) / (2 * (2 * top - image[i + 1, j] - image[i - 1, j]) + 1e-6)
            radius, before, hwhm_px, lowest = 0.0, float(top), 0.0, float(top)
            while radius < _WIDEST_PX:
                step = max(1.0, 0.1 * radius)
                radius += step
                ring = _ring(image, x, y, radius, spokes, ordered)
                if hwhm_px == 0 and ring < top / 2:
                    hwhm_px = radius - step * (top / 2 - ring) / (before - ring)
                # Out to the noise, or to where the light is a neighbour's.
                if ring < least / 5 or ring > 1.2 * lowest or (hwhm_px > 0 and ring > lowest):
                    break
                before, lowest = ring, min(lowest, ring)
            reach = radius + 0.5 if hwhm_px > 0 and not _on_ridge(image, x, y, top, hwhm_px, spokes) else 0.0
            found[count, X], found[count, Y], found[count, SNR] = x, y, top
            found[count, HWHM_PX], found[count, RADIUS_PX] = hwhm_px, reach
            count += 1
    return found[:count].copy()


def peaks_of(image: Pixels, least: float) -> Array:
    """Of a smoothed image, brightest first."""
    turn = np.arange(_SPOKES) * math.tau / _SPOKES
    peaks = _peaks(image, least, np.column_stack([np.cos(turn), np.sin(turn)]))
    return peaks[np.argsort(-peaks[:, SNR], kind="stable")]


def psf_sigma_px(peaks: Array, smoothing_px: float) -> float:
    """From the narrower of the well-measured stars, since the others are saturated, double or galaxies."""
    hwhm_px = peaks[(peaks[:, SNR] > 12) & (peaks[:, RADIUS_PX] > 0), HWHM_PX]
    if len(hwhm_px) < 3:
        return _DEFAULT_PSF_PX
    variance = np.percentile(hwhm_px, 35) ** 2 / (2 * math.log(2)) - smoothing_px**2 - 1 / 6  # less the interpolation's
    return min(math.sqrt(max(variance, 0.6**2)), 8.0)


def stellar_hwhm_px(psf_px: float) -> float:
    """Half the width of a star once it is smoothed."""
    return math.sqrt(2 * math.log(2) * (2 * psf_px**2 + 1 / 6))


@kernel
def mask_capsules(masked: Mask, capsules: Array) -> None:
    """Mark all within a radius of line segments: rows of x0, y0, x1, y1 and the radius."""
    for n in range(len(capsules)):
        x0, y0, radius = capsules[n, 0], capsules[n, 1], capsules[n, 4]
        dx, dy = capsules[n, 2] - x0, capsules[n, 3] - y0
        for y in range(max(int(y0 + min(dy, 0) - radius), 0), min(int(y0 + max(dy, 0) + radius) + 1, len(masked))):
            for x in range(
                max(int(x0 + min(dx, 0) - radius), 0), min(int(x0 + max(dx, 0) + radius) + 1, masked.shape[1])
            ):
                share = min(max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy + 1e-12), 0.0), 1.0)
                masked[y, x] |= (x - x0 - share * dx) ** 2 + (y - y0 - share * dy) ** 2 <= radius**2


def mostly_round(psf_filtered: Pixels, peaks: Array) -> bool:
    """Whether the brightest peaks fall off alike in every direction: a quick way to rule out trails."""
    chosen = peaks[:: len(peaks) // 60 + 1]
    steps = 2.0 * np.exp(1j * np.arange(8) * math.tau / 8)
    around = ndimage.map_coordinates(
        psf_filtered, [chosen[:, Y, None] + steps.imag, chosen[:, X, None] + steps.real], order=1
    )
    drops = 2 * chosen[:, SNR, None] - around[:, :4] - around[:, 4:]
    return bool((drops.min(axis=1) > 0.6 * drops.max(axis=1)).sum() >= 0.7 * len(chosen))


def common_trail(image: Pixels, smoothing_px: float) -> tuple[Array, float] | None:
    """If most bright things are alike and long: from one end of them to the other, either way, and the PSF's sigma."""
    middle = image[tuple(slice(max(side // 2 - 1024, 0), side // 2 + 1024) for side in image.shape)]
    labels, count = ndimage.label(middle > 4)
    areas, boxes, shapes = np.bincount(labels[labels > 0], minlength=count + 1)[1:], ndimage.find_objects(labels), []
    places = []
    for label in np.argsort(-areas, kind="stable")[:30].tolist():
        box = boxes[label]
        light = np.where(labels[box] == label + 1, middle[box], 0)
        cut = any(part.start == 0 or part.stop == side for part, side in zip(box, middle.shape, strict=True))
        if light.max() > 10 and areas[label] > 8 and not cut:
            y, x = np.nonzero(light)
            (narrow, long), axes = np.linalg.eigh(np.cov([x, y], aweights=light[y, x], ddof=0))
            shapes.append([*axes[:, 1] * math.sqrt(12 * (long - narrow)), math.sqrt(max(narrow, 0.0))])
            places.append([box[1].start + x.mean(), box[0].start + y.mean()])
    if len(shapes) < _LEAST_TRAILS:
        return None
    trails, widths_px = np.array(shapes)[:, :2], np.array(shapes)[:, 2]
    lengths_px = np.linalg.norm(trails, axis=1)
    signed = trails * np.sign(trails @ trails.T)[:, :, None]
    alike = np.linalg.norm(signed - trails[:, None], axis=2) < 0.12 * lengths_px[:, None]
    best = int(alike.sum(axis=1).argmax())
    width_px = float(np.percentile(widths_px[alike[best]], 75)) if alike[best].any() else math.inf
    if alike[best].sum() < max(_LEAST_TRAILS, 0.4 * len(trails)) or lengths_px[best] < 4 * width_px:
        return None
    if np.linalg.eigvalsh(np.cov(np.array(places)[alike[best]].T))[0] < (3 * width_px) ** 2:
        return None  # they are in one line, as the dashes of a trail are
    return np.median(signed[best, alike[best]], axis=0), math.sqrt(max(width_px**2 - smoothing_px**2, 0.7**2))


def trailed_stars(normalised: Pixels, psf_filtered: Pixels, trail_px: Array, psf_px: float) -> tuple[Array, Array]:
    """Whatever a trail's filter fits better than a point's does, which gave `psf_filtered`.

    Returns the x, y and SNR of their middles, brightest first, and capsules over them.
    """
    offsets, weights = template_of(np.array([-trail_px / 2, trail_px / 2]), psf_px)
    shape = [fft.next_fast_len(int(side + np.abs(offsets).max()) + 1, real=True) for side in normalised.shape]
    pattern = np.zeros(shape, np.float32)
    pattern[offsets[:, 1], offsets[:, 0]] = weights
    scores = fft.irfft2(fft.rfft2(normalised, shape) * fft.rfft2(pattern), shape)[
        : len(normalised), : normalised.shape[1]
    ]
    y, x = np.nonzero((scores > PEAK_SNR) & (scores == ndimage.maximum_filter(scores, 2 * round(2 * psf_px) + 1)))
    snr, centres = scores[y, x], np.column_stack([x, y]).astype(float)

    def along(fractions: Array) -> Array:
        places = centres[:, None] + fractions[:, None] * trail_px
        return ndimage.map_coordinates(psf_filtered, [places[..., 1], places[..., 0]], order=1, cval=np.nan)

    # A trail is lit all along, at the level that its score implies. A point or a crossing streak is not.
    expected = snr * math.sqrt(min(2 * math.sqrt(math.pi) * psf_px / np.linalg.norm(trail_px), 1.0))
    lit = ~(along(np.linspace(-0.4, 0.4, 9)) < 0.5 * expected[:, None] - 1.5)
    stars = lit.sum(axis=1) >= 8
    stars[stars] = ~_runs_on(psf_filtered, centres[stars], np.maximum(expected[stars] / 2, 1.0), trail_px, psf_px)
    radius_px = psf_px * (1 + np.sqrt(2 * np.log(np.maximum(expected, 2))))
    capsules = np.column_stack([centres - 0.55 * trail_px, centres + 0.55 * trail_px, radius_px])[stars]
    for axis, step in enumerate(np.eye(2)):  # to a fraction of a pixel, by a parabola
        before, after = (ndimage.map_coordinates(scores, [y + k * step[1], x + k * step[0]], order=0) for k in (-1, 1))
        centres[:, axis] += (after - before) / (2 * (2 * snr - after - before) + 1e-6)
    return np.column_stack([centres, snr])[stars][np.argsort(-snr[stars], kind="stable")], capsules


def _runs_on(psf_filtered: Pixels, centres_px: Array, levels: Array, trail_px: Array, psf_px: float) -> Mask:
    """Whether each is a piece of a far longer streak, which lies too near the stars' direction to be told by that."""
    across_px = np.array([-trail_px[1], trail_px[0]]) * psf_px / np.linalg.norm(trail_px)
    headings_px = trail_px + np.outer(np.arange(-10, 10.1, 0.5), across_px)
    runs_on = np.zeros(len(centres_px), bool)
    for heading_px in (*headings_px, *-headings_px):
        places = centres_px[:, None] + np.linspace(0.6, 3.2, 14)[:, None] * heading_px
        light = ndimage.map_coordinates(psf_filtered, [places[..., 1], places[..., 0]], order=0)
        runs_on |= (light > levels[:, None]).sum(axis=1) >= 13
    return runs_on
