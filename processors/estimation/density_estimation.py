"""The air's density, measured by the catalog's own drag, as in the Dynamic Calibration Atmosphere.

A low track that arrives early has met denser air than was predicted. Each sensor keeps sums of what its tracks say, by
height and time, so that workers do not clash. Their total is smoothed as a Gauss-Markov process.
"""

import math
from collections.abc import Iterable

import numpy as np

from ..astro.constants import DAY_S, HOUR_S
from ..astro.elements import six
from ..dynamics.density_scale import BAND_HEIGHTS_KM, BIN_S, DensityScale, band_of, density_scale, scale_integrals
from ..kernels.arrays import Array
from ..kernels.compilation import kernel
from ..sensors.records import SensorRecord

PAST_BINS, FUTURE_BINS = 64, 32
_BANDS = len(BAND_HEIGHTS_KM)
_MEMORY_S = 6 * HOUR_S  # a track's drift in a gap also comes of the air that it met about this long before
_OWN_SIGMA = 0.2  # of one track's estimate, at best: its attitude changes too, and so does the air along its orbit
_MOST_SIGMAS = 3.0
_SIGMA, _CORRELATION_S = 0.3, 2 * DAY_S  # of the log of the scale
_NEIGHBOUR_SHARE = 0.1  # of a band's sums, that count in the next


def add_density_evidence(
    record: SensorRecord,
    density: DensityScale,
    prior: DensityScale,
    elements: Array,
    decay_rad_s2: Array,
    gap_s: Array,
    ahead_rad: Array,
    variance_rad2: Array,
    time_s: float,
) -> None:
    """From tracks found `ahead_rad` of predictions made with `density`. `prior` is the scale before any evidence."""
    last_bin = int(max(record.density_bin if record.density_sums else -math.inf, time_s // BIN_S))
    sums = _sums(record, last_bin)
    _add(
        sums, last_bin - PAST_BINS + 1, density, prior, elements, decay_rad_s2, gap_s, ahead_rad, variance_rad2, time_s
    )
    record.density_bin, record.density_sums = last_bin, sums.tobytes()


def estimated_density(records: Iterable[SensorRecord], prior: DensityScale) -> DensityScale:
    """`prior` spans PAST_BINS up to the present, and FUTURE_BINS more."""
    sums = [_sums(record, prior.first_bin + PAST_BINS - 1) for record in records if record.density_sums]
    return density_scale(prior.first_bin, prior.scale * _smoothed(sum(sums[1:], sums[0]))) if sums else prior


def _sums(record: SensorRecord, last_bin: int) -> Array:
    """The weight and the weighted log of the scale, by band and bin."""
    sums, moved = np.zeros((2, _BANDS, PAST_BINS)), last_bin - record.density_bin
    if record.density_sums and abs(moved) < PAST_BINS:
        old = np.frombuffer(record.density_sums).reshape(sums.shape)
        sums[..., max(-moved, 0) : PAST_BINS - max(moved, 0)] = old[..., max(moved, 0) : PAST_BINS - max(-moved, 0)]
    return sums


@kernel
def _add(
    sums: Array,
    first_bin: int,
    density: DensityScale,
    prior: DensityScale,
    elements: Array,
    decay_rad_s2: Array,
    gap_s: Array,
    ahead_rad: Array,
    variance_rad2: Array,
    time_s: float,
) -> None:
    for i in range(len(elements)):
        orbit, span_s = six(elements[i]), gap_s[i] + _MEMORY_S / 2
        per_scale_rad, sigma_rad = decay_rad_s2[i] * gap_s[i] * (gap_s[i] + _MEMORY_S) / 2, math.sqrt(variance_rad2[i])
        used = scale_integrals(density, orbit, time_s - span_s, time_s)[0]
        used /= scale_integrals(prior, orbit, time_s - span_s, time_s)[0]
        log_scale = (
            math.log(used) + min(max(ahead_rad[i] / sigma_rad, -_MOST_SIGMAS), _MOST_SIGMAS) * sigma_rad / per_scale_rad
        )
        weight = 1 / (_OWN_SIGMA**2 + (sigma_rad / per_scale_rad) ** 2)
        band, share = band_of(orbit)
        for k in range(max(int((time_s - span_s) // BIN_S) - first_bin, 0), int(time_s // BIN_S) - first_bin + 1):
            inside_s = min(time_s, (first_bin + k + 1) * BIN_S) - max(time_s - span_s, (first_bin + k) * BIN_S)
            for j, part in ((band, 1 - share), (band + 1, share)):
                sums[0, j, k] += weight * part * inside_s / span_s
                sums[1, j, k] += weight * part * inside_s / span_s * log_scale


@kernel
def _smoothed(sums: Array) -> Array:
    """The scale, by a forward and a backward information filter. With no evidence it returns slowly to one."""
    bins, memory = PAST_BINS + FUTURE_BINS, math.exp(-BIN_S / _CORRELATION_S)
    scale, noise = np.empty((_BANDS, bins)), _SIGMA**2 * (1 - memory**2)
    for band in range(_BANDS):
        weight, total, mean, variance = np.zeros(bins), np.zeros(bins), np.empty(bins), np.empty(bins)
        for other in range(max(band - 1, 0), min(band + 2, _BANDS)):
            for k in range(PAST_BINS):
                weight[k] += sums[0, other, k] * (1.0 if other == band else _NEIGHBOUR_SHARE)
                total[k] += sums[1, other, k] * (1.0 if other == band else _NEIGHBOUR_SHARE)
        predicted, predicted_variance = 0.0, _SIGMA**2
        for k in range(bins):
            variance[k] = 1 / (1 / predicted_variance + weight[k])
            mean[k] = variance[k] * (predicted / predicted_variance + total[k])
            predicted, predicted_variance = memory * mean[k], memory**2 * variance[k] + noise
        for k in range(bins - 1, -1, -1):
            if k < bins - 1:
                mean[k] += memory * variance[k] / (memory**2 * variance[k] + noise) * (mean[k + 1] - memory * mean[k])
            scale[band, k] = math.exp(min(max(mean[k], -2.0), 2.0))
    return scale
