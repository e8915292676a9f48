"""Bryant, chapter 4: the CPHD with three spawn models and with births alone, as two objects shed five more."""

from typing import Any

import numpy as np

from ..processors.breakup import cphd
from ..processors.estimation.mixtures import single_gaussians
from ..processors.kernels.arrays import Array
from .intensity import Intensity, updated
from .planar import SCANS, Course, LinearScene, births, moved, states_at
from .results import Figure, Result
from .set_metrics import hellinger, ospa

RUNS = 500
_MODEL = LinearScene(acceleration_m_s2=5.0, detection=0.95, clutter=50.0)
_MOST_OBJECTS, _MOST_COMPONENTS, _SURVIVAL = 20, 100, 0.99
_BIRTH = births(np.zeros((1, 4)), np.array([400.0, 400.0, 12.0, 12.0]))  # the thesis shows it only in a figure
# Table 4.1: each object's offspring, and the scan's births.
MODELS = {
    "births alone": (cphd.NOBODY, cphd.poisson(0.025, _MOST_OBJECTS)),
    "Bernoulli": (cphd.bernoulli(0.01), cphd.NOBODY),
    "Poisson": (cphd.poisson(0.025, _MOST_OBJECTS), cphd.NOBODY),
    "zero-inflated Poisson": (cphd.zero_inflated_poisson(0.01, 2.5, _MOST_OBJECTS), cphd.NOBODY),
}


def courses() -> list[Course]:
    """The times are the thesis's. Its velocities are only in a figure, so these are ours."""
    one = Course(1, SCANS, np.array([-600.0, -500.0]), np.array([10.0, 6.0]))
    other = Course(1, SCANS, np.array([600.0, -400.0]), np.array([-7.0, 10.0]))
    spawned = [(one, 15, (-8, 12)), (one, 15, (5, -11)), (other, 25, (12, 3)), (other, 25, (-9, -12))]
    spawned.append((other, 25, (-12, 5)))
    return [one, other] + [
        Course(scan, scan + 60, parent.state(scan)[:2], parent.velocity_m_s + kick) for parent, scan, kick in spawned
    ]


def filtered(scans: list[Array], start: Array, spawned: Array, born: Array) -> list[Intensity]:
    known = single_gaussians(start, np.tile(10.0 * np.eye(4), (len(start), 1, 1)))
    history = [Intensity(np.eye(_MOST_OBJECTS + 1)[len(start)], np.ones(len(start)), known)]
    per_object, per_scan = (float(np.arange(len(counts)) @ counts) for counts in (spawned, born))
    for measured in scans:
        cardinality, weight, mixtures = history[-1]
        if per_scan:
            new, expected = _BIRTH, np.array([per_scan])
        else:  # Eq. 4.30
            new, expected = (
                moved(mixtures, np.eye(4), np.zeros((len(weight), 1, 4)), 144 * np.eye(4)),
                per_object * weight,
            )
        candidates = _MODEL.candidates([_MODEL.survivors(mixtures), new], measured)
        cardinality = cphd.predicted_cardinality(cardinality, _SURVIVAL, spawned, born)
        history.append(
            updated(cardinality, np.concatenate([_SURVIVAL * weight, expected]), candidates, _MOST_COMPONENTS)
        )
    return history[1:]


def run(runs: int = RUNS) -> Result:
    paths, rng = courses(), np.random.default_rng(4)
    truth = [states_at(paths, scan) for scan in range(1, SCANS + 1)]
    start, ideal = np.array([one.state(0) for one in paths[:2]]), np.eye(_MOST_OBJECTS + 1)
    means = {name: np.zeros((SCANS, 3)) for name in MODELS}
    for _ in range(runs):
        scans = [_MODEL.measure(states, rng) for states in truth]
        for name, model in MODELS.items():
            for scan, (found, states) in enumerate(zip(filtered(scans, start, *model), truth, strict=True)):
                distance = ospa(found.estimate()[:, :2], states[:, :2], 100.0)
                scores = found.cardinality.argmax(), distance, hellinger(found.cardinality, ideal[len(states)])
                means[name][scan] += np.array(scores) / runs
    figures = [
        Figure(f"{measure}, {name}", round(float(scores[:, column].mean()), 3))
        for column, measure in ((2, "mean Hellinger distance"), (1, "mean position OSPA, m"))
        for name, scores in means.items()
    ]

    def draw(page: Any) -> None:
        panels = page.subplots(1, 3)
        panels[0].step(range(1, SCANS + 1), list(map(len, truth)), "k", where="mid", label="truth")
        for column, title in enumerate(("likeliest count", "position OSPA, m", "Hellinger distance")):
            for name, scores in means.items():
                panels[column].plot(range(1, SCANS + 1), scores[:, column], label=name)
            panels[column].set(title=title, xlabel="time, s")
        panels[0].legend(fontsize=8)

    return Result(f"Bryant, chapter 4: the CPHD with spawning, {runs} runs", figures, draw)
