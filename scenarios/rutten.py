"""Rutten et al., section 5: 26 objects in a GEO cluster, seen by a telescope on three nights.

The paper does not give its geometry. Here they lie at random in half a degree of longitude, inclined by up to
0.1 degrees. They are integrated, the catalog is element sets, and the telescope's errors are 2 arcseconds.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, NamedTuple

import numpy as np

from ..processors.association.belief_propagation import bp_marginals
from ..processors.association.clusters import AssociationGraph, bounded, clusters_of, subgraph
from ..processors.association.marginals import BP, marginals_of
from ..processors.astro.constants import EARTH_RATE_RAD_S
from ..processors.astro.timescales import to_seconds
from ..processors.kernels.arrays import Array
from ..processors.sensors.measurement import DEC, RA, measure_all, observer_table
from ..processors.tracker import Tracker
from ..schemas import Cone, Frame, Sensor, Settings, Sigma
from ..schemas.settings import AssociationSettings
from .enumeration import enumerated_marginals
from .integrated_sky import IntegratedSky
from .results import Figure, Result
from .sky import Sky

RUNS, OBJECTS = 100, 26
EPOCH = datetime(2014, 7, 11, 10, tzinfo=UTC)  # dusk at the paper's site
TELESCOPE = Sensor(
    "optical", -34.73, 138.65, 20.0, 0.95, false_alarms_per_frame=1.5, sigma=Sigma(ra_deg=2 / 3600, dec_deg=2 / 3600)
)
SLOT_RAD = math.radians(235.2)  # the right ascension, at the epoch, of 156 degrees east
_NIGHTS, _SCANS_A_NIGHT, _SCAN_GAP = 3, 24, timedelta(minutes=20)
_MOST_EVENTS = 1_000_000
_NEGLIGIBLE = 0.01

Method = Literal["auto", "bp", "assignment"]


class Tracked(NamedTuple):
    identities_kept: bool
    error_km: float  # the tracks' root mean square, across the line of sight, at their last epochs
    right_share: float  # of the objects' observations
    contested: list[AssociationGraph]


def cluster_sky(rng: np.random.Generator, half_slot_deg: float = 0.25) -> Sky:
    node, perigee = rng.uniform(0, math.tau, (2, OBJECTS))
    longitude = SLOT_RAD + np.radians(rng.uniform(-half_slot_deg, half_slot_deg, OBJECTS))
    motion_rad_s = EARTH_RATE_RAD_S * (1 + rng.normal(0, 1e-5, OBJECTS))
    shape = rng.uniform(5e-5, 4e-4, OBJECTS), np.radians(0.1 * np.sqrt(rng.uniform(0.01, 1, OBJECTS)))
    sets = np.column_stack([motion_rad_s, *shape, node, perigee, longitude - node - perigee, np.zeros(OBJECTS)])
    return Sky([str(number) for number in range(1, OBJECTS + 1)], sets, EPOCH, rng)


def cone_about(sky: Sky, when: datetime, radius_deg: float) -> Cone:
    frame = Frame(frame_id="aim", sensor_id="telescope", time=when, observations=[])
    site_row = observer_table(TELESCOPE, frame, np.array([to_seconds(when)]))[0]
    ra_rad, dec_rad = measure_all(sky.states(when).mean(axis=0, keepdims=True), site_row)[0, [RA, DEC]]
    return Cone(math.degrees(ra_rad), math.degrees(dec_rad), radius_deg)


def track_cluster(seed: int, method: Method) -> Tracked:
    rng = np.random.default_rng(seed)
    sky = IntegratedSky(cluster_sky(rng), rng)
    tracker = Tracker({"telescope": TELESCOPE}, Settings(association=AssociationSettings(method=method)))
    tracker.load(sky.catalog())
    contested: list[AssociationGraph] = []
    last_night: defaultdict[str, Counter[str]] = defaultdict(Counter)
    right = 0
    for night, scan in np.ndindex(_NIGHTS, _SCANS_A_NIGHT):
        when = EPOCH + timedelta(days=night) + scan * _SCAN_GAP
        outcome = tracker.observe(sky.look("telescope", TELESCOPE, when, cone_about(sky, when, 0.5)))
        contested += (cluster for graph in outcome.association_graphs for cluster in _contested_clusters(graph))
        for observation, track_id in zip(outcome.frame.observations, outcome.track_ids, strict=True):
            right += track_id == sky.truth[observation.id]
            if track_id is not None and night == _NIGHTS - 1:
                last_night[track_id][sky.truth[observation.id]] += 1

    states, errors_km = [state for state in tracker.states() if state.track_id in sky.ids], []
    for index, state in enumerate(states):
        true_km = sky.states(state.epoch)[index, :3]
        errors_km.append(np.linalg.norm(np.cross(state.position_km - true_km, true_km)) / np.linalg.norm(true_km))
    kept = all(
        state.status == "validated" and last_night[state.track_id][state.track_id] > _SCANS_A_NIGHT / 2
        for state in states
    )
    observed = sum(source in sky.ids for source in sky.truth.values())
    return Tracked(kept, math.sqrt(np.mean(np.square(errors_km))), right / observed, contested)


def compare_marginals(clusters: list[AssociationGraph]) -> dict[str, Array]:
    """For each cluster: each method's time, and its largest error. They are NaN where there is no answer."""
    settings = AssociationSettings()
    methods: dict[str, Callable[[AssociationGraph], Array]] = {
        "exact": _exact_if_possible,
        "bp": lambda graph: bp_marginals(graph, settings.bp_tolerance, settings.bp_max_iterations)[0],
        "enumeration": lambda graph: enumerated_marginals(graph, _MOST_EVENTS),
        "default": lambda graph: marginals_of(graph, settings).probability,
    }
    columns = defaultdict(list)
    for graph in [clusters[0], *clusters]:  # the first compiles
        answers = {}
        for name, method in methods.items():
            start_s = time.perf_counter()
            answers[name] = method(graph)
            columns[f"{name}_s"].append(time.perf_counter() - start_s)
            columns[f"{name}_error"].append((errors := np.abs(answers[name] - answers["exact"])).max())
            columns[f"{name}_tracks_off"].append(len(set(graph.track[~(errors < _NEGLIGIBLE)])))
    return {name: np.array(values[1:]) for name, values in columns.items()}


def _exact_if_possible(graph: AssociationGraph) -> Array:
    found = marginals_of(graph, AssociationSettings(method="jpda"))
    return found.probability * (math.nan if found.method[0] == BP else 1.0)


def run(runs: int = RUNS) -> Result:
    methods: tuple[Method, ...] = ("auto", "bp", "assignment")
    tracked = {method: [track_cluster(seed, method) for seed in range(runs)] for method in methods}
    clusters = [cluster for one in tracked["auto"] for cluster in one.contested]
    found = compare_marginals(clusters)
    enumerable = np.isfinite(found["enumeration_error"])

    def times_bp(name: str) -> float:
        return round(found[f"{name}_s"][enumerable].sum() / found["bp_s"][enumerable].sum(), 1)

    def close(name: str) -> list[float]:
        track_scans = runs * OBJECTS * _NIGHTS * _SCANS_A_NIGHT
        shares = (found[f"{name}_error"] < _NEGLIGIBLE).mean(), 1 - found[f"{name}_tracks_off"].sum() / track_scans
        return [round(100 * share, 1) for share in shares]

    def by_method(measure: Callable[[Tracked], float], digits: int) -> list[float]:
        return [round(float(np.mean([measure(one) for one in tracked[method]])), digits) for method in methods]

    figures = [
        Figure("contested clusters a run", round(len(clusters) / runs, 1), 192),
        Figure("largest cluster: tracks, observations", list(max((g.tracks, g.tracklets) for g in clusters)), [13, 7]),
        Figure(
            "clusters too large to solve exactly, to enumerate",
            [len(clusters) - int(mask.sum()) for mask in (np.isfinite(found["exact_error"]), enumerable)],
        ),
        Figure("default within 0.01 of exact, % of those clusters, of all tracks' scans", close("default")),
        Figure("BP within 0.01 of exact, % of those clusters, of all tracks' scans", close("bp"), 97),
        Figure("BP's largest error", round(np.nanmax(found["bp_error"]), 2), 0.41),
        Figure("exact against enumeration, largest difference", float(f"{np.nanmax(found['enumeration_error']):.1g}")),
        Figure("time of enumeration over BP's", times_bp("enumeration"), 22),
        Figure("time of our exact method over BP's", times_bp("exact")),
        Figure(
            "runs keeping all 26 identities, % (default, BP, assignment)",
            by_method(lambda one: 100 * one.identities_kept, 1),
        ),
        Figure("observations given rightly, %", by_method(lambda one: 100 * one.right_share, 2)),
        Figure("track error across the line of sight, km", by_method(lambda one: one.error_km, 3)),
    ]

    def draw(page: Any) -> None:
        times, errors = page.subplots(1, 2)
        for name in ("enumeration", "exact", "bp"):
            times.hist(
                found[f"{name}_s"][np.isfinite(found[f"{name}_error"])],
                np.logspace(-6, 0, 50),
                histtype="step",
                label=name,
                log=True,
            )
        times.set(xscale="log", xlabel="seconds a cluster", ylabel="clusters", title="Time (the paper's Figure 3)")
        times.legend()
        errors.hist(found["bp_error"], np.linspace(0, 0.6, 61), log=True)
        errors.set(xlabel="largest error in a probability", title="BP's error (the paper's Figure 5)")

    return Result(f"Rutten et al.: JPDA and belief propagation on a GEO cluster, {runs} runs", figures, draw)


def _contested_clusters(graph: AssociationGraph) -> Iterator[AssociationGraph]:
    """Those where two or more tracks compete, as the paper counts them."""
    graph = bounded(graph)
    offsets, edges = clusters_of(graph)
    for cluster in np.flatnonzero(np.diff(offsets) > 1):
        part = subgraph(graph, edges[offsets[cluster] : offsets[cluster + 1]])
        if part.tracks > 1:
            yield part
