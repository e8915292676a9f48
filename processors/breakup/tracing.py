"""Tracing returns or orbits back to a parent: the step that Bryant leaves as future work.

A piece was once at its parent's place, which ties its shape, plane and phase together. A break-up's pieces were all
there at one time, and are fast. A deployment's were there within some span, and are slow. Old debris and trains of new
satellites are as near their neighbours, but lack the tie. So those are what an event must beat.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..astro.elements import LONGITUDE, MEAN_MOTION, STATE_SIZE, semi_major_axis_km
from ..kernels.arrays import Array, rows_of
from ..kernels.compilation import kernel
from ..kernels.linalg import cholesky_in_place
from ..kernels.vectors import wrap
from ..maintenance.divergence import Gaussians
from . import fragmentation
from .releases import Offsets, Releases, offsets_at, untied
from .spawn_models import SpawnModel

Density = Callable[[Offsets], Array]  # of each return or orbit, were it a piece at each offset

_BREAKUP, _DEPLOYMENT = SpawnModel(0.0, 0.0, 1.0), SpawnModel(0.0, 0.0, 1.0, breaks_up=False)
_DEPLOYMENT_SIGMAS_KM_S = fragmentation.SIGMAS_KM_S[0] / np.array([9.0, 3.0, 1.0])
_DEPLOYMENT_SPANS = 1, 2, 4, 8, 16, 32
_YOUNGEST_S, _GROWTH, _SPAN_RAD = 20.0, 1.3, 0.4
_PARTS, _ROUNDS, _MOST_REFINED = 4, 3, 6
_NEAR_NATS = 6.0
_STRANGERS = 0.2  # the share that may be no pieces
_UNSEEN_PASS_NATS = 4.0  # against an event, for each later pass on which its parent was seen and no piece was
_LEAST_PIECES, _LEAST_ODDS = 3, 10.0
_WIDEST_RAD = 1.0


class Cloud(NamedTuple):
    """Some returns or orbits, as seen from one candidate for their parent."""

    density: Density
    background: Array  # the density of each as a stranger
    parent: Array  # its mean elements
    time_s: float
    alone_s: Array  # the passes on which the parent was seen before any of them was
    centre: Array | None = None  # of orbits: their median offset from it


class TracedEvent(NamedTuple):
    model: SpawnModel  # over the times that the evidence allows
    time_s: float  # the likeliest
    log_odds: float  # over the best account with no event
    log_odds_over_debris: float  # over the best in which they are not even a train


def trace(cloud: Cloud, latest_s: float, breakup_from_s: float, deployment_from_s: float) -> TracedEvent:
    """The likelier of a break-up and a deployment."""
    fast, slow = (_spans(cloud, earliest_s, latest_s) for earliest_s in (breakup_from_s, deployment_from_s))
    breakups, deployments = _breakup_offsets(cloud, *fast), _deployment_offsets(cloud, *slow, 0.0)
    accounts = [
        _without_an_event(cloud, offsets, len(spans[0])) for offsets, spans in ((breakups, fast), (deployments, slow))
    ]
    debris, otherwise = (max(some, key=lambda one: np.log(one).sum()) for some in zip(*accounts, strict=True))
    events = [_breakup(cloud, *fast, breakups, otherwise), _deployment(cloud, *slow, deployments, 0.0, otherwise)]
    if cloud.centre is not None:  # a dispenser may point one way
        along_km_s = -float(cloud.centre[MEAN_MOTION]) * semi_major_axis_km(cloud.parent[MEAN_MOTION]) / 3
        if abs(along_km_s) < _DEPLOYMENT_SIGMAS_KM_S[-1]:
            events.append(
                _deployment(cloud, *slow, _deployment_offsets(cloud, *slow, along_km_s), along_km_s, otherwise)
            )
    best = max(events, key=lambda one: one.log_odds)
    return best._replace(log_odds_over_debris=best.log_odds + float(np.log(otherwise / debris).sum()))


def breakup_time_s(cloud: Cloud, earliest_s: float, latest_s: float) -> float:
    """Of a break-up that is known to have happened."""
    spans = _spans(cloud, earliest_s, latest_s)
    offsets = _breakup_offsets(cloud, *spans)
    return _breakup(cloud, *spans, offsets, _without_an_event(cloud, offsets, len(spans[0]))[0]).time_s


def odds_of_descent(cloud: Cloud, model: SpawnModel) -> Array:
    """That each is a piece of a known event, against being old debris of the parent's or a stranger."""
    releases, shares = model.released_by(cloud.time_s, cloud.parent[MEAN_MOTION])
    if not len(shares):
        return np.zeros(len(cloud.background))
    offsets = offsets_at(cloud.parent, cloud.time_s, releases, model.drag_m2_kg, numerical=False)
    tied, scattered = (cloud.density(one) @ shares / shares.sum() for one in (offsets, untied(offsets, phased=False)))
    return tied / ((scattered + cloud.background) / 2)


def orbit_density(orbits: Gaussians, parent: Gaussians) -> Density:
    """Both are in mean elements at one time."""
    return partial(_orbit_density, orbits.mean - parent.mean, orbits.covariance + parent.covariance)


@kernel
def _orbit_density(apart: Array, covariance: Array, offsets: Offsets) -> Array:
    density, root, whitened = np.empty((len(apart), len(offsets.mean))), np.empty((6, 6)), np.empty(6)
    for j in range(len(apart)):
        for k in range(len(offsets.mean)):
            for a in range(6):
                for b in range(a + 1):
                    root[a, b] = covariance[j, a, b] + offsets.covariance[k, a, b]
            log_density = -cholesky_in_place(root, 6) - 3 * math.log(math.tau)
            for a in range(6):
                left = apart[j, a] - offsets.mean[k, a]
                for b in range(a):
                    left -= root[a, b] * whitened[b]
                # The longitude is wrapped last, since the mean motion tells how many turns to expect.
                whitened[a] = (wrap(left) if a == LONGITUDE else left) / root[a, a]
                log_density -= whitened[a] ** 2 / 2
            density[j, k] = math.exp(log_density)
    return density


def _spans(cloud: Cloud, earliest_s: float, latest_s: float) -> tuple[Array, Array]:
    """Their starts and ends, newest first."""
    ages_s, oldest_s = [cloud.time_s - latest_s], cloud.time_s - earliest_s
    while len(ages_s) < 2 or ages_s[-1] < oldest_s:
        step_s = min(max((_GROWTH - 1) * ages_s[-1], _YOUNGEST_S), _SPAN_RAD / cloud.parent[MEAN_MOTION])
        ages_s.append(min(ages_s[-1] + step_s, oldest_s))
    return cloud.time_s - np.array(ages_s[1:]), cloud.time_s - np.array(ages_s[:-1])


def _breakup_offsets(cloud: Cloud, start_s: Array, end_s: Array) -> Offsets:
    releases = _BREAKUP.releases(start_s, end_s)
    return offsets_at(cloud.parent, cloud.time_s, releases, _BREAKUP.drag_m2_kg, numerical=False)


def _deployment_offsets(cloud: Cloud, start_s: Array, end_s: Array, along_km_s: float) -> Offsets:
    sigmas, classes = np.tile(_DEPLOYMENT_SIGMAS_KM_S, len(start_s)), len(_DEPLOYMENT_SIGMAS_KM_S)
    delta_v_km_s = np.tile([0.0, along_km_s, 0.0], (len(sigmas), 1))
    releases = Releases(np.repeat(start_s, classes), np.repeat(end_s, classes), delta_v_km_s, sigmas)
    return offsets_at(cloud.parent, cloud.time_s, releases, _DEPLOYMENT.drag_m2_kg, numerical=False)


def _log_odds(cloud: Cloud, odds: Array, end_s: Array) -> Array:
    """Of some events, from each member's `odds` [member, event] and the time by which each event was over."""
    unseen_passes = (cloud.alone_s[:, None] > end_s).sum(axis=0)
    log_odds = np.log(_STRANGERS + (1 - _STRANGERS) * odds).sum(axis=0) - _UNSEEN_PASS_NATS * unseen_passes
    return np.where((odds > _LEAST_ODDS).sum(axis=0) >= _LEAST_PIECES, log_odds, np.minimum(log_odds, _NEAR_NATS))


def _breakup(cloud: Cloud, start_s: Array, end_s: Array, offsets: Offsets, otherwise: Array) -> TracedEvent:
    """With the speeds of an explosion or of a collision. Only a second parent tells those apart."""
    shares = np.array([fragmentation.mixture_weights(collision=collision) for collision in (False, True)]).T
    for remaining in reversed(range(_ROUNDS + 1)):
        odds = cloud.density(offsets).reshape(len(otherwise), len(start_s), -1) @ shares / otherwise[:, None, None]
        log_odds = np.maximum(*(_log_odds(cloud, odds[..., kind], end_s) for kind in range(2)))
        best = np.argsort(-log_odds, kind="stable")[:_MOST_REFINED]
        best = best[log_odds[best] > log_odds[best[0]] - _NEAR_NATS]
        if not remaining or log_odds[best[0]] < 0:
            break
        edges_s = np.linspace(start_s[best], end_s[best], _PARTS + 1, axis=1)
        start_s, end_s = edges_s[:, :-1].ravel(), edges_s[:, 1:].ravel()
        offsets = _breakup_offsets(cloud, start_s, end_s)
    model, found = SpawnModel(float(start_s[best].min()), float(end_s[best].max()), 1.0), float(log_odds[best[0]])
    sharp = (model.end_s - model.start_s) * cloud.parent[MEAN_MOTION] < _WIDEST_RAD
    return TracedEvent(model, float(start_s[best[0]] + end_s[best[0]]) / 2, found if sharp else min(found, 0.0), 0.0)


def _deployment(
    cloud: Cloud, start_s: Array, end_s: Array, offsets: Offsets, along_km_s: float, otherwise: Array
) -> TracedEvent:
    """At a steady rate over a run of spans, with one class of speed."""
    count, classes, length_s = len(start_s), len(_DEPLOYMENT_SIGMAS_KM_S), np.maximum(end_s - start_s, 1e-3)
    odds = cloud.density(offsets).reshape(len(otherwise), count, classes) / otherwise[:, None, None]
    runs = np.array([(k, min(k + spans, count)) for spans in _DEPLOYMENT_SPANS for k in range(count)]).T
    shares = length_s * ((runs[0, :, None] <= np.arange(count)) & (np.arange(count) < runs[1, :, None]))
    odds = (shares / shares.sum(axis=1, keepdims=True) @ odds).reshape(len(otherwise), -1)
    log_odds = _log_odds(cloud, odds, np.repeat(start_s[runs[1] - 1], classes))
    run, speed_class = divmod(int(log_odds.argmax()), classes)
    first_s, last_s = float(start_s[min(runs[1, run], count - 1)]), float(end_s[max(runs[0, run] - 1, 0)])
    model = SpawnModel(first_s, last_s, 1.0, False, (0.0, along_km_s, 0.0), float(_DEPLOYMENT_SIGMAS_KM_S[speed_class]))
    return TracedEvent(model, (first_s + last_s) / 2, float(log_odds.max()), 0.0)


def _without_an_event(cloud: Cloud, offsets: Offsets, spans: int) -> tuple[Array, Array]:
    """Each one's density under the best mixture of strangers and old debris; and of those and a train of one age.

    A train may lie about the parent, or about its own centre.
    """
    count, classes = len(cloud.background), len(offsets.mean) // spans
    old = np.column_stack([cloud.background, cloud.density(untied(rows_of(offsets, slice(classes)), phased=False))])
    trains = [untied(offsets, phased=True)]
    if cloud.centre is not None:
        trains.append(trains[0]._replace(mean=np.tile(np.pad(cloud.centre, (0, STATE_SIZE - 6)), (spans * classes, 1))))
    parts = [cloud.density(train).reshape(count, spans, classes) for train in trains]
    return _best_mixture(old[:, None]), _best_mixture(np.concatenate([*parts, np.repeat(old[:, None], spans, 1)], 2))


def _best_mixture(parts: Array) -> Array:
    """Of several mixtures [member, mixture, part], each with its shares fitted by expectation-maximisation."""
    shares = np.full(parts.shape[1:], 1 / parts.shape[2])
    for _ in range(8):
        shares *= (parts / (parts * shares).sum(axis=2, keepdims=True)).mean(axis=0)
    mixed = (parts * shares).sum(axis=2)
    return mixed[:, np.log(mixed).sum(axis=0).argmax()]
