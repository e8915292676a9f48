"""A candidate's mixture: its first components, and how they fare against one more arc."""

import math
from collections.abc import Sequence

import numpy as np

from ..association.clutter import RANGE_RATE_SPAN_KM_S
from ..astro.constants import EARTH_RATE_RAD_S
from ..astro.elements import EX, EY, MEAN_MOTION, from_cartesian, semi_major_axis_km
from ..dynamics.geostationary import RING_KINDS, RING_KM
from ..kernels.arrays import Array, Index, offsets_of, rows_of
from ..kernels.compilation import kernel
from ..kernels.threads import columns_in_parts
from ..sensors import sightlines as s
from . import orbit_fit as r
from .admissible_region import Constraints, mixture_cells, states_at
from .pool import Arc

_TRANSVERSE_SPAN_KM_S = 10.0
_LOG_LEAST_WEIGHT = math.log(1e-5)


def log_span(line: Array) -> float:
    """The log of the volume over which an unknown object's range and range rate are spread, if they are measured."""
    span_km = 1.0 if math.isnan(line[s.RANGE_KM]) else 2 * line[s.RANGE_KM]
    return math.log(span_km * (1.0 if math.isnan(line[s.RANGE_RATE_KM_S]) else RANGE_RATE_SPAN_KM_S))


def log_density_by_chance(line: Array) -> float:
    """Of an unknown object's attributable, but for its direction."""
    return -log_span(line) - (0.0 if math.isnan(line[s.TURNING_RAD_S]) else 2 * math.log(_turning_span_rad_s(line)))


def _turning_span_rad_s(line: Array) -> float:
    return 2 * max(math.hypot(*line[s.TURNING_RAD_S : s.RANGE_KM]), EARTH_RATE_RAD_S)


def from_state(line: Array, state: Array) -> Array:
    """One hypothesis, for a sightline with a range. Its cell is as wide as all orbits are."""
    rate_km_s = (state[3:] - line[s.ORIGIN_KM_S : s.DIRECTION]) @ line[s.DIRECTION : s.TURNING_RAD_S]
    spans = np.array([2 * line[s.RANGE_KM], RANGE_RATE_SPAN_KM_S]) / math.sqrt(math.tau)
    log_prior = -2 * math.log(_TRANSVERSE_SPAN_KM_S / line[s.RANGE_KM])
    return _hypotheses(line, state[None], np.array([[line[s.RANGE_KM], rate_km_s, *spans]]), log_prior)


def first_hypotheses(
    line: Array, field_sr: float, limits: Constraints, reach_km: tuple[float, float], components: int
) -> Array:
    """For an attributable with rates: the admissible region's mixture, or one hypothesis if the range is known."""
    if not math.isnan(line[s.RANGE_KM] + line[s.RANGE_RATE_KM_S]):
        return from_state(line, states_at(line, line[s.RANGE_KM, None], line[s.RANGE_RATE_KM_S, None])[0])
    if not math.isnan(line[s.RANGE_KM]):
        reach_km = 0.99 * line[s.RANGE_KM], 1.01 * line[s.RANGE_KM]
    cells = mixture_cells(line, limits, reach_km, components)
    log_prior = -math.log(max(len(cells), 1) * _turning_span_rad_s(line) ** 2)
    region = _hypotheses(line, states_at(line, cells[:, 0], cells[:, 1]), cells, log_prior)

    origin_km, direction = line[s.ORIGIN_KM : s.ORIGIN_KM_S], line[s.DIRECTION : s.TURNING_RAD_S]
    outward_km = float(origin_km @ direction)
    range_km = math.sqrt(max(outward_km**2 + RING_KM**2 - float(origin_km @ origin_km), 0.0)) - outward_km
    if not (len(region) and reach_km[0] < range_km < reach_km[1]):
        return region
    ring = np.repeat(
        _hypotheses(line, states_at(line, np.array([range_km]), np.zeros(1)), np.ones((1, 4)), 0.0), 2, axis=0
    )
    if len(ring):
        # Its objects are counted along it, and the others over the whole field.
        ring[:, r.IN_RING], ring[:, r.CELL : r.CELL + 3] = 1.0, RING_KINDS[:, 1:]
        ring[:, r.LOG_PRIOR] = np.log(RING_KINDS[:, 0] * min(math.sqrt(field_sr), 1.0))
    return np.concatenate([region, ring])


def updated(hypotheses: Array, arcs: Sequence[Arc], limits: Constraints, noise_scale: float = 1.0) -> r.Refined:
    """Those that fit all the arcs and stay admissible, heaviest first. The light are pruned and the alike merged."""
    lines, offsets = np.concatenate([arc.lines for arc in arcs]), offsets_of(np.array([len(arc.lines) for arc in arcs]))
    lines[:, s.SIGMA_RAD : s.DELAYED] *= noise_scale
    given = arcs[0].attributable, lines, offsets, _gate(lines)
    found = columns_in_parts(lambda part: r.refined(hypotheses[part], *given), len(hypotheses), 15.0)
    return rows_of(found, _reduce(found, limits))


def log_evidence(hypotheses: Array) -> float:
    return float(np.logaddexp.reduce(hypotheses[:, r.LOG_EVIDENCE]))


def weights(hypotheses: Array) -> Array:
    return np.exp(hypotheses[:, r.LOG_EVIDENCE] - log_evidence(hypotheses))


def moments(found: r.Refined) -> tuple[Array, Array]:
    """The heaviest state, and the mixture's spread about it."""
    weight, apart = weights(found.hypotheses), found.states - found.states[0]
    return found.states[0], np.einsum("h,hij->ij", weight, found.covariances + apart[:, :, None] * apart[:, None])


def _hypotheses(line: Array, states: Array, cells: Array, log_prior: float) -> Array:
    hypotheses = np.zeros((len(states), r.HYPOTHESIS_SIZE))
    hypotheses[:, :6], hypotheses[:, r.CELL : r.LOG_PRIOR] = from_cartesian(states), cells
    hypotheses[:, r.EPOCH_S], hypotheses[:, r.LOG_PRIOR] = line[s.TIME_S], log_prior
    return hypotheses[np.isfinite(hypotheses[:, MEAN_MOTION])]


@kernel
def _gate(lines: Array) -> float:
    """About the chi-square that one true fit in ten thousand passes."""
    freedom = -2.0
    for line in lines:
        freedom += 2 + 2 * (not math.isnan(line[s.TURNING_RAD_S]))
        freedom += (not math.isnan(line[s.RANGE_KM])) + (not math.isnan(line[s.RANGE_RATE_KM_S]))
    return max(freedom, 1.0) + 4 * math.sqrt(2 * max(freedom, 1.0)) + 8


@kernel
def _reduce(found: r.Refined, limits: Constraints) -> Index:
    """The positions of those to keep. A merged hypothesis adds its evidence to the heavier, in place."""
    hypotheses, waiting = found.hypotheses, np.full(len(found.states), -np.inf)
    for h in range(len(waiting)):
        axis_km, e = (
            semi_major_axis_km(hypotheses[h, MEAN_MOTION]),
            math.hypot(hypotheses[h, EX], hypotheses[h, EY]),
        )
        slack_km = 2 * hypotheses[h, r.SIGMA_RADIAL_KM]
        within = limits.least_axis_km - slack_km < axis_km < limits.most_axis_km + slack_km
        within &= (
            axis_km * (1 - e) > limits.least_perigee_km - slack_km and e < limits.most_eccentricity + slack_km / axis_km
        )
        if found.chi_square[h] < math.inf and within and not math.isnan(hypotheses[h, r.LOG_EVIDENCE]):
            waiting[h] = hypotheses[h, r.LOG_EVIDENCE]

    kept, count = np.empty(len(waiting), np.int64), 0
    for _ in range(len(waiting)):
        h = 0
        for other in range(len(waiting)):
            if waiting[other] > waiting[h]:
                h = other
        if waiting[h] == -np.inf or (count and waiting[h] < hypotheses[kept[0], r.LOG_EVIDENCE] + _LOG_LEAST_WEIGHT):
            break
        for heavier in kept[:count]:
            alike = True
            for k in range(6):
                alike &= (found.states[h, k] - found.states[heavier, k]) ** 2 < 0.25 * found.covariances[heavier, k, k]
            if alike:
                hypotheses[heavier, r.LOG_EVIDENCE] += math.log1p(
                    math.exp(waiting[h] - hypotheses[heavier, r.LOG_EVIDENCE])
                )
                break
        else:
            kept[count] = h
            count += 1
        waiting[h] = -np.inf
    return kept[:count]
