"""Candidate streaks: the sums along all straight segments of dyadic lengths, by the fast Radon transform."""

import math

import numpy as np

from ...kernels.arrays import Array
from ...kernels.compilation import kernel
from ..calibration.background import Pixels
from ..calibration.stars import add_scaled

_SHORTEST_ROWS, _LONGEST_ROWS = 8, 512
_BIN_PX = 32  # one candidate of each length is kept in so many columns


def segments(residual: Pixels, psf_px: float, least_snr: float) -> Array:
    """Rows of x0, y0, x1, y1 and the SNR, best first."""
    factor = max(int(psf_px / 1.1), 1)  # a wide PSF loses nothing by binning
    if factor > 1:
        height, width = (side // factor for side in residual.shape)
        residual = residual[: height * factor, : width * factor].reshape(height, factor, width, factor)
        residual = residual.sum(axis=(1, 3)) / np.float32(factor)
    # Smoothing across the rows alone leaves them independent, so that a sum's variance is its length.
    taps = np.exp(-0.5 * (np.arange(-6, 7) * factor / (1.15 * psf_px)) ** 2)
    taps, found = (taps / np.linalg.norm(taps)).astype(np.float32), []
    for transposed in (False, True):
        for top in range(0, residual.shape[transposed], _LONGEST_ROWS):
            part = slice(top, top + _LONGEST_ROWS)
            strip = _smoothed_rows(_transposed(residual[:, part].copy()) if transposed else residual[part], taps)
            for mirrored in (False, True):
                rows = _best_sums(strip[:, ::-1].copy() if mirrored else strip, least_snr)
                rows[:, [1, 3]] += top
                if mirrored:
                    rows[:, [0, 2]] = strip.shape[1] - 1 - rows[:, [0, 2]]
                found.append(rows[:, [1, 0, 3, 2, 4]] if transposed else rows)
    rows = np.concatenate(found)
    rows[:, :4] = (rows[:, :4] + 0.5) * factor - 0.5
    return rows[np.argsort(-rows[:, 4], kind="stable")]


@kernel
def _transposed(image: Pixels) -> Pixels:
    """The transpose, made band by band so that it stays in the cache."""
    transposed = np.empty(image.shape[::-1], np.float32)
    for top in range(0, len(image), 8):
        for x in range(image.shape[1]):
            for y in range(top, min(top + 8, len(image))):
                transposed[x, y] = image[y, x]
    return transposed


@kernel
def _smoothed_rows(image: Pixels, taps: Pixels) -> Pixels:
    width = image.shape[1]
    result, row = np.zeros(image.shape, np.float32), np.zeros(width + len(taps), np.float32)
    for y in range(len(image)):
        for x in range(width):
            row[len(taps) // 2 + x] = image[y, x]
        for k in range(len(taps)):
            add_scaled(result[y], row[k:], taps[k], width)
    return result


@kernel
def _best_sums(strip: Pixels, least_snr: float) -> Array:
    """Of segments that lean right by up to 45 degrees. Each is two of half its length (Brady's recursion)."""
    height, width, pad = strip.shape[0], strip.shape[1], _SHORTEST_ROWS
    while pad < height:
        pad *= 2
    sums, longer = np.zeros((pad, width + 2 * pad), np.float32), np.zeros((pad, width + 2 * pad), np.float32)
    for y in range(height):
        for x in range(width):
            sums[y, pad + x] = strip[y, x]
    bins = (width + pad) // _BIN_PX + 1
    found, count, rows = np.zeros((2 * pad // _SHORTEST_ROWS * bins, 5)), 0, 1
    while rows < pad:
        for top in range(0, pad, 2 * rows):
            least = np.float32(least_snr * math.sqrt(max(min(2 * rows, height - top), 1)))
            for lean in range(2 * rows):
                upper, lower = sums[top + lean // 2], sums[top + rows + lean // 2, (lean + 1) // 2 :]
                total, above = longer[top + lean], 0
                for x in range(width + pad):
                    total[x] = upper[x] + lower[x]
                    above += total[x] > least
                for x in range(width + pad if above and 2 * rows >= _SHORTEST_ROWS else 0):
                    best, snr = found[count + x // _BIN_PX], total[x] / least * least_snr
                    if snr > max(least_snr, best[4]):
                        best[0], best[1], best[2], best[3], best[4] = (
                            x - pad,
                            top,
                            x - pad + lean,
                            top + 2 * rows - 1,
                            snr,
                        )
            if 2 * rows >= _SHORTEST_ROWS:
                count += bins
        sums, longer, rows = longer, sums, 2 * rows
    kept = 0
    for n in range(count):
        if found[n, 4] > 0:
            for k in range(5):
                found[kept, k] = found[n, k]
            kept += 1
    return found[:kept].copy()
