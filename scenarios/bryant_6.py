"""Bryant, chapter 6: the GLMB beside the CPHD, through three families of three generations."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..processors.breakup import cphd, glmb
from ..processors.breakup.hypotheses import certain
from ..processors.estimation.mixtures import Mixtures, single_gaussians
from ..processors.kernels.arrays import Array
from .intensity import Intensity, updated
from .planar import COASTING, SCANS, Course, LinearScene, Rows, births, moved, states_at
from .results import Figure, Result
from .set_metrics import ospa

RUNS = 100
MODEL = LinearScene(acceleration_m_s2=1.0, detection=0.88, clutter=66.0)
REGIONS = np.array([[0.0, 500.0, 0.0, 0.0], [433.0, -250.0, 0.0, 0.0], [-433.0, -250.0, 0.0, 0.0]])
SURVIVAL, SPAWNING, BIRTH = 0.99, 0.01, 0.02
CAPS = glmb.Truncation(hypotheses=1000, tracks=10_000, components=5, detection_tempering=0.9)
_BIRTHS = births(REGIONS, np.full(4, 10.0))
_NOBODY = single_gaussians(np.empty((0, 4)), np.empty((0, 4, 4)))
_MOST_OBJECTS, _ASIDE_M, _CUTOFF_M = 20, 70.0, 100.0
_CROSSINGS = (82, (-250.0, -433.0), 2, 55), (84, (-260.0, 430.0), 0, 57), (86, (507.0, 26.0), 1, 59)

Label = tuple[int, ...]  # the scan and number of a birth, and then of each generation (Bryant 6.1)


class Estimate(NamedTuple):
    states: Array
    labels: list[Label]
    hypotheses: int


def courses() -> list[Course]:
    """For each region: its first object, that one's child and grandchild, and a late birth that crosses the last."""

    def aside(parent: Course, scan: int) -> Array:
        x, y = parent.velocity_m_s / np.linalg.norm(parent.velocity_m_s)
        return parent.state(scan)[:2] + _ASIDE_M * np.array([y, -x])

    def bound_for(first: int, start: Array, scan: int, goal: tuple[float, float]) -> Course:
        return Course(first, SCANS, start, (goal - start) / (scan - first))

    found = []
    for k, (place, (scan, crossing, region, late)) in enumerate(zip(REGIONS[:, :2], _CROSSINGS, strict=True)):
        root = Course(1 + k, 20 + k, place, np.array([place[1], -place[0]]) / 50)
        child = bound_for(10 + k, aside(root, 10 + k), 45, (0.0, 0.0))
        grandchild = bound_for(56 + 2 * k, aside(child, 56 + 2 * k), scan, crossing)
        found += [root, child, grandchild, bound_for(late, REGIONS[region, :2], scan, crossing)]
    return found


def offspring(mixtures: Mixtures) -> Rows:
    """At rest, 70 m to the parent's right."""
    bearing = np.arctan2(mixtures.mean[:, 3:], mixtures.mean[:, 2:3]) + np.radians([-80, -90, -100])
    deviations = _ASIDE_M * np.stack([np.cos(bearing), np.sin(bearing), 0 * bearing, 0 * bearing], axis=2)
    return moved(mixtures, np.diag([1.0, 1.0, 0.0, 0.0]) @ COASTING, deviations, 25 * np.eye(4))


def glmb_estimates(scans: list[Array], rng: np.random.Generator) -> Iterator[Estimate]:
    hypotheses, mixtures, labels = certain(0), _NOBODY, list[Label]()
    for scan, measured in enumerate(scans, 1):
        candidates = MODEL.candidates([MODEL.survivors(mixtures), offspring(mixtures), _BIRTHS], measured)
        counts = len(labels), len(labels), len(REGIONS)
        needs = np.concatenate([np.tile(np.arange(len(labels)), 2), np.full(len(REGIONS), glmb.NONE)])
        existence = np.repeat([SURVIVAL, SPAWNING, BIRTH], counts)
        tempered = np.repeat([0.9 * SURVIVAL, SPAWNING, BIRTH], counts)
        roles = glmb.Roles(needs, needs, existence, tempered, np.zeros(len(needs), bool))
        hypotheses, mixtures, row, _ = glmb.update(hypotheses, candidates, roles, CAPS, rng)
        labels += [(*label, scan, 1) for label in labels] + [(scan, region + 1) for region in range(len(REGIONS))]
        labels, best = [labels[k] for k in row.tolist()], hypotheses.estimate()
        yield Estimate(mixtures.mean[mixtures.offsets[best]], [labels[k] for k in best], len(hypotheses.weight))


def cphd_estimates(scans: list[Array]) -> Iterator[Array]:
    found = Intensity(np.eye(_MOST_OBJECTS + 1)[0], np.empty(0), _NOBODY)
    born = cphd.poisson(BIRTH * len(REGIONS), _MOST_OBJECTS)
    for measured in scans:
        candidates = MODEL.candidates([MODEL.survivors(found.mixtures), offspring(found.mixtures), _BIRTHS], measured)
        expected = np.concatenate([SURVIVAL * found.weight, SPAWNING * found.weight, np.full(len(REGIONS), BIRTH)])
        cardinality = cphd.predicted_cardinality(found.cardinality, SURVIVAL, cphd.bernoulli(SPAWNING), born)
        found = updated(cardinality, expected, candidates, 1000)
        yield found.estimate()


def family_trees(last: Estimate, paths: list[Course]) -> list[Label | None]:
    """For each region, the grandchild's label if it and the child's tell the true descent."""

    def label_near(course: Course) -> Label:
        apart_m = np.linalg.norm(last.states[:, :2] - course.state(SCANS)[:2], axis=1)
        return last.labels[apart_m.argmin()] if apart_m.min(initial=math.inf) < _CUTOFF_M / 2 else ()

    pairs = [(label_near(paths[4 * k + 1]), label_near(paths[4 * k + 2])) for k in range(len(REGIONS))]
    return [
        young if len(young) == 6 and young[:4] == old and old[1] == k + 1 else None
        for k, (old, young) in enumerate(pairs)
    ]


def run(runs: int = RUNS) -> Result:
    paths, rng = courses(), np.random.default_rng(6)
    truth = [states_at(paths, scan) for scan in range(1, SCANS + 1)]
    counts, distances_m, trees = np.zeros((2, runs, SCANS)), np.zeros((2, runs, SCANS)), []
    for number in range(runs):
        scans = [MODEL.measure(states, rng) for states in truth]
        labelled = list(glmb_estimates(scans, rng))
        trees.append(family_trees(labelled[-1], paths))
        for k, estimates in enumerate(([one.states for one in labelled], list(cphd_estimates(scans)))):
            counts[k, number] = list(map(len, estimates))
            distances_m[k, number] = [
                ospa(a[:, :2], b[:, :2], _CUTOFF_M) for a, b in zip(estimates, truth, strict=True)
            ]
    right = sum(tree is not None for run_trees in trees for tree in run_trees)
    figures = [
        Figure("mean position OSPA, m: GLMB, CPHD", distances_m.mean(axis=(1, 2)).round(2).tolist()),
        Figure("family trees that are right, %", round(100 * right / (3 * runs), 1), 98.7),
    ]

    def draw(page: Any) -> None:
        plan, count, distance, ancestry = page.subplots(1, 4)
        for k, course in enumerate(paths):
            ends = np.array([course.state(course.first), course.state(course.last)])
            plan.plot(ends[:, 0], ends[:, 1], "o-", markevery=[0], markersize=4, color=f"C{(3, 2, 1, 7)[k % 4]}")
        plan.set(title="true paths, m", aspect="equal")
        times_s = np.arange(1, SCANS + 1)
        count.step(times_s, list(map(len, truth)), "k", where="mid", label="truth")
        for k, name in enumerate(("GLMB", "CPHD")):
            mean, sigma = counts[k].mean(axis=0), counts[k].std(axis=0)
            count.fill_between(times_s, mean - sigma, mean + sigma, alpha=0.4, label=name)
            distance.plot(times_s, distances_m[k].mean(axis=0))
        count.set(title="count, within one sigma", xlabel="time, s")
        count.legend(fontsize=8)
        distance.set(title="position OSPA, m", xlabel="time, s")
        events = np.array([[number, *found[0][::2]] for number, found in enumerate(trees) if found[0]]).reshape(-1, 4)
        for column, name in enumerate(("birth", "child", "grandchild"), 1):
            ancestry.plot(events[:, 0], events[:, column], ".", color=f"C{4 - column}", label=name)
        ancestry.set(title="the first family's labels", xlabel="run", ylabel="time, s")
        ancestry.legend(fontsize=8)

    return Result(f"Bryant, chapter 6: the GLMB with spawning, {runs} runs", figures, draw)
