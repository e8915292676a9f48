"""Pittelkau's Table 2: parallel tracks and a crossing one, of which the middle and the crossing one are false."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from ..processors.association.clusters import AssociationGraph
from ..processors.association.solution import solve_association
from ..processors.catalog.tables import DELETED, TENTATIVE, VALIDATED, probability_valid
from ..processors.kernels.arrays import Array
from ..processors.maintenance.sequential_test import SequentialTest, density_bounds
from ..schemas.settings import AssociationSettings, ValidationSettings
from .results import Figure, Result

RUNS = 2000
# Table 1.
_SIGMA_PREDICTION, _SIGMA_MEASUREMENT = 0.96, 0.45
_DETECTION, _FALSE_ALARM = 0.8, 0.05
_SPURIOUS, _VALID, _INVALID = 0.131, 0.066, 0.131
_MISS_RATIO = _VALID * (1 - _DETECTION) / (_INVALID * (1 - _FALSE_ALARM))  # Eq. 30
_MOST_FRAMES = 100

Ambiguity = Literal["none", "printed", "per-track"]
_VARIANTS: dict[Ambiguity, str] = {"none": "as printed", "printed": "with Eq. 59", "per-track": "ambiguity per track"}


class Scenario(NamedTuple):
    offsets: tuple[float, ...]  # of the valid tracks from the middle one
    noise_scale: float
    paper: list[float]


SCENARIOS = (
    Scenario((-3, 3), 1.0, [100, 99, 100, 94]),
    Scenario((-6, -3, 3, 6), 1.0, [98, 100, 100, 100, 100, 97]),
    Scenario((-3, 3), 1.25, [98, 97, 100, 79]),
)


def simulate(scenario: Scenario, ambiguity: Ambiguity, runs: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The percentage of correct decisions, and the mean probability of being valid by frame.

    Tracks are in the order valid..., crossing, middle. All runs are clusters of one association problem.
    """
    test, objects = SequentialTest(ValidationSettings(ambiguity=ambiguity)), len(scenario.offsets)
    tracks, half = objects + 2, np.array(scenario.offsets) / 2
    sigmas = scenario.noise_scale * np.array([_SIGMA_PREDICTION, _SIGMA_MEASUREMENT])
    variance = float(sigmas @ sigmas)
    log_odds, going, history = np.full((runs, tracks), test.prior), np.arange(runs), []
    for frame in range(1, _MOST_FRAMES + 1):
        u = frame - 5.0
        paths = np.vstack([np.column_stack([u - half, u + half]), [u, -u], [u, u]])
        predicted = paths + rng.normal(0, sigmas[0], (len(going), tracks, 2))
        measured = paths[:objects] + rng.normal(0, sigmas[1], (len(going), objects, 2))
        distance = ((predicted[:, :, None] - measured[:, None]) ** 2).sum(axis=3) / variance
        log_detection = (math.log(_DETECTION / (math.tau * variance * _SPURIOUS * _FALSE_ALARM)) - distance / 2).ravel()

        run, track, observation = np.indices(distance.shape).reshape(3, -1)
        gain = log_detection - math.log(_MISS_RATIO)
        graph = AssociationGraph(
            run * tracks + track, run * objects + observation, gain, len(going) * tracks, len(going) * objects
        )
        decision = solve_association(graph, AssociationSettings(method="assignment"), per_track=ambiguity != "printed")
        log_ratio = np.full(graph.tracks, math.log(_MISS_RATIO))
        log_ratio[graph.track[decision.assigned]] = log_detection[decision.assigned]

        # Eq. 28 as it stands: the paper caps nothing, and a run goes on until every track is past a threshold.
        log_odds[going] += test.tempered(log_ratio, decision.ambiguity).reshape(-1, tracks)
        history.append(probability_valid(np.clip(log_odds, -50, 50)).mean(axis=0))
        status = test.status_after(log_odds, np.full(log_odds.shape, TENTATIVE))
        going = np.flatnonzero((status == TENTATIVE).any(axis=1))
        if not len(going):
            break
    return 100 * (status == [VALIDATED] * objects + [DELETED] * 2).mean(axis=0), np.array(history)


def run(runs: int = RUNS) -> Result:
    rng, figures, histories = np.random.default_rng(2), [], []
    for number, scenario in enumerate(SCENARIOS, 1):
        for ambiguity, label in _VARIANTS.items():
            correct, history = simulate(scenario, ambiguity, runs, rng)
            paper = scenario.paper if ambiguity == "none" else None
            figures.append(Figure(f"scenario {number}, {label}", correct.round(1).tolist(), paper))
        histories.append(history)

    variance, test = _SIGMA_PREDICTION**2 + _SIGMA_MEASUREMENT**2, SequentialTest(ValidationSettings())
    bounds = density_bounds(_DETECTION, _FALSE_ALARM, variance * np.eye(2), 0.95)
    typical_detection = math.log(_DETECTION / (math.tau * variance * _SPURIOUS * _FALSE_ALARM)) - 1
    figures += [
        Figure("most spurious density at a 95% gate (Eq. 46)", round(bounds.spurious, 3), _SPURIOUS),
        Figure("most valid density at a 95% gate (Eq. 44)", round(bounds.valid, 3), _VALID),
        Figure("least invalid density (Eq. 48)", round(bounds.invalid * _VALID, 3), _INVALID),
        Figure("detections to validate (Eq. 50)", test.frames_to_decide(typical_detection)),
        Figure("misses to delete (Eq. 53)", test.frames_to_decide(math.log(_MISS_RATIO))),
    ]

    def draw(page: Any) -> None:
        panels = page.subplots(1, len(histories), sharey=True)
        for number, (axes, history) in enumerate(zip(panels, histories, strict=True), 1):
            frames = np.arange(1, len(history[:20]) + 1)
            axes.plot(frames, history[:20, :-2].mean(axis=1), label="valid tracks")
            axes.plot(frames, history[:20, -2], label="crossing track, false")
            axes.plot(frames, history[:20, -1], label="middle track, false")
            axes.set(title=f"Scenario {number}", xlabel="frame", xticks=[1, 5, 10, 15, 20])
        panels[0].set_ylabel("mean probability of being valid")
        panels[0].legend()

    return Result(f"Pittelkau: % of correct decisions (valid..., crossing, middle), {runs} runs", figures, draw)
