"""A sensor's passes, each with where to point, how wide to search, and its priority."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...schemas import Sensor
from ...schemas.tasking import Pass
from ..astro.elements import to_cartesian
from ..astro.timescales import to_datetime
from ..kernels.arrays import Array, rows_of
from ..sensors import measurement as m
from .priority import (
    STAKES,
    Instrument,
    gain_nats,
    probability_detectable,
    probability_in_field,
    sky_sigmas_rad,
    view_of,
)
from .targets import Targets
from .visibility import Spans, site_rows, visible_spans

_SEARCH_SIGMAS = 3.0
_HOPELESS = 0.02  # the chance of being detectable, or a candidate's of being in the field, under which none is listed
_MARGIN_S = 30.0  # from the time to point at to a pass's ends, so that an early or late object is still in view
_AT_ONCE = 2000


class Opportunities(NamedTuple):
    """Some targets' passes, and by pass what was predicted for `time_s`."""

    spans: Spans
    time_s: Array
    elements: Array
    covariance: Array


def opportunities(targets: Targets, sensor: Sensor, start_s: float, end_s: float) -> Opportunities:
    """A track is best seen at its highest, and a candidate as soon as can be."""
    spans = visible_spans(targets, sensor, start_s, end_s)
    spans = rows_of(spans, np.lexsort((spans.start_s, spans.target)))
    urgent = np.array([reason == "candidate" for reason in targets.labels.reasons], bool)[spans.target]
    margin_s = np.minimum((spans.end_s - spans.start_s) / 2, _MARGIN_S)
    best_s = np.where(urgent, spans.start_s, spans.highest_s)
    return predicted(targets, spans, np.clip(best_s, spans.start_s + margin_s, spans.end_s - margin_s))


def predicted(targets: Targets, spans: Spans, time_s: Array) -> Opportunities:
    elements, covariance, time_s = np.empty((len(time_s), 6)), np.empty((len(time_s), 6, 6)), time_s.round(1)
    for first in range(0, len(time_s), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        elements[some], covariance[some] = targets.gaussians(spans.target[some], time_s[some])
    known = np.flatnonzero(np.isfinite(elements).all(axis=1) & np.isfinite(covariance).all(axis=(1, 2)))
    return Opportunities(rows_of(spans, known), time_s[known], elements[known], covariance[known])


def described(
    targets: Targets, found: Opportunities, instrument: Instrument, priority: Array | None = None
) -> list[Pass]:
    """`priority` is a plan's, which allows for its earlier looks."""
    labels, target, sensor = targets.labels, found.spans.target, instrument.sensor
    if not len(target):
        return []
    sites = site_rows(sensor, found.time_s)
    view = view_of(sensor, found.elements, sites)
    sigmas_rad = sky_sigmas_rad(view, found.covariance)
    in_field = probability_in_field(sigmas_rad, instrument)
    detectable = probability_detectable(view, labels.sizes[target], instrument)
    if priority is None:
        stake = np.array([STAKES[reason] for reason in labels.reasons])[target]
        gain = gain_nats(view, found.covariance, stake, found.time_s - labels.last_seen_s[target])
        priority = in_field * detectable * labels.probability_real[target] * gain

    values = m.measure_each(to_cartesian(found.elements), sites, np.zeros(len(sites), bool))[:, : m.POSITION]
    values[:, : m.RANGE] = np.degrees(values[:, : m.RANGE])
    values[:, [m.RA, m.AZ]] %= 360
    radius_deg = np.minimum(_SEARCH_SIGMAS * np.degrees(sigmas_rad[:, 1]), 180.0)
    magnitude = labels.standard_magnitude[target] + 5 * np.log10(values[:, m.RANGE] / 1000)
    numbers = np.column_stack([values.round(6), radius_deg.round(4), in_field.round(3), detectable.round(3)])
    times_s = np.column_stack([found.spans.start_s, found.spans.end_s, found.time_s]).round(1)
    candidate = np.array([reason == "candidate" for reason in labels.reasons])[target]
    listed = (detectable >= _HOPELESS) & ~(candidate & (in_field < _HOPELESS))
    columns = target, times_s, priority.round(3), np.column_stack([numbers, magnitude.round(1)])
    passes = []
    for k, own_s, worth, row in zip(*(column[listed].tolist() for column in columns), strict=True):
        start, end, time = map(to_datetime, own_s)
        row[-1] = None if math.isnan(row[-1]) else row[-1]
        passes.append(Pass(labels.ids[k], start, end, worth, labels.reasons[k], labels.names[k], time, *row))
    return passes


def passes_of(groups: Sequence[Targets], instrument: Instrument, start_s: float, end_s: float) -> list[Pass]:
    """The highest priority first."""
    found = (described(one, opportunities(one, instrument.sensor, start_s, end_s), instrument) for one in groups)
    return sorted((one for some in found for one in some), key=lambda one: (-one.priority, one.start))
