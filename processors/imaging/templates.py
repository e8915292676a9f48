"""The light that a moving point leaves on the pixels (Murphy et al., Eq. 19), and its correlation with an image."""

import math

import numpy as np

from ..kernels.arrays import Array, Index, Mask
from ..kernels.compilation import inner, kernel
from .calibration.background import Pixels

_REACH_SIGMAS = 3.0


@inner
def _light(x: float, y: float, arc_px: Array, psf_px: float) -> float:
    """A Gaussian spread along each straight piece of an arc, all of which take the same time."""
    total, root = 0.0, psf_px * math.sqrt(2.0)
    for k in range(len(arc_px) - 1):
        dx, dy = arc_px[k + 1, 0] - arc_px[k, 0] + 1e-3, arc_px[k + 1, 1] - arc_px[k, 1]
        length = math.sqrt(dx * dx + dy * dy) + 1e-9
        along = ((x - arc_px[k, 0]) * dx + (y - arc_px[k, 1]) * dy) / length
        across = ((y - arc_px[k, 1]) * dx - (x - arc_px[k, 0]) * dy) / length
        if max(-along, along - length, abs(across)) < _REACH_SIGMAS * psf_px:
            ends = math.erf(along / root) - math.erf((along - length) / root)
            total += ends / length * math.exp(-((across / root) ** 2))
    return total


@inner
def _columns(y: float, arc_px: Array, reach: float) -> tuple[int, int]:
    """The pixels of a row that an arc may light."""
    left, right = math.inf, -math.inf
    for k in range(len(arc_px) - 1):
        dx, dy = arc_px[k + 1, 0] - arc_px[k, 0], arc_px[k + 1, 1] - arc_px[k, 1]
        if min(dy, 0) - reach <= y - arc_px[k, 1] <= max(dy, 0) + reach:
            for side in (-reach, reach):
                x = arc_px[k, 0] + dx * min(max((y + side - arc_px[k, 1]) / (dy + 1e-12), 0.0), 1.0)
                left, right = min(left, x), max(right, x)
    return (math.ceil(left - reach), math.floor(right + reach) + 1) if left <= right else (0, 0)


@kernel
def template_of(arc_px: Array, psf_px: float) -> tuple[Index, Array]:
    """Lit pixels as x and y, row by row, and their light, whose squares sum to one. The arc is at even times."""
    reach, count = _REACH_SIGMAS * psf_px, 0
    top, bottom = math.ceil(arc_px[:, 1].min() - reach), math.floor(arc_px[:, 1].max() + reach) + 1
    for y in range(top, bottom):
        left, right = _columns(y, arc_px, reach)
        count += right - left
    pixels, light, count, squares = np.empty((count, 2), np.int64), np.empty(count), 0, 0.0
    for y in range(top, bottom):
        left, right = _columns(y, arc_px, reach)
        for x in range(left, right):
            value = _light(x, y, arc_px, psf_px)
            if value > 0:
                pixels[count, 0], pixels[count, 1], light[count] = x, y, value
                count, squares = count + 1, squares + value * value
    for n in range(count):
        light[n] /= math.sqrt(squares)
    return pixels[:count], light[:count]


@kernel
def correlate(image: Pixels, masked: Mask, pixels: Index, light: Array, anchors: Index) -> tuple[Array, Array]:
    """A template at each anchor: Eq. 42 over its sigma (Eq. 43), and the fraction of its SNR that fell on good pixels.

    The image is zero where it is masked. Anchors that follow one another in a row are done together.
    """
    sums, squares = np.zeros(len(anchors), np.float32), np.zeros(len(anchors), np.float32)
    start = 0
    while start < len(anchors):
        x, y, end = anchors[start, 0], anchors[start, 1], start + 1
        while end < len(anchors) and anchors[end, 1] == y and anchors[end, 0] == x + end - start:
            end += 1
        for n in range(len(light)):
            row, left, weight = y + pixels[n, 1], x + pixels[n, 0], np.float32(light[n])
            if 0 <= row < len(image):
                for k in range(max(-left, 0), min(end - start, image.shape[1] - left)):
                    place, column = np.uint64(start + k), np.uint64(left + k)  # unsigned, so that it vectorises
                    sums[place] += weight * image[row, column]
                    squares[place] += weight * weight * np.float32(not masked[row, column])
        start = end
    scores, snr_fractions = np.zeros(len(anchors)), np.zeros(len(anchors))
    for n in range(len(anchors)):
        snr_fractions[n] = math.sqrt(squares[n])
        scores[n] = sums[n] / snr_fractions[n] if snr_fractions[n] > 0.01 else 0.0
    return scores, snr_fractions


@kernel
def correlate_arcs(image: Pixels, masked: Mask, arcs_px: Array, psf_px: float) -> tuple[Array, Array]:
    """The same, with each arc's own template where that arc is."""
    scores, snr_fractions, origin = np.zeros(len(arcs_px)), np.zeros(len(arcs_px)), np.zeros((1, 2), np.int64)
    for n in range(len(arcs_px)):
        pixels, light = template_of(arcs_px[n], psf_px)
        score, share = correlate(image, masked, pixels, light, origin)
        scores[n], snr_fractions[n] = score[0], share[0]
    return scores, snr_fractions
