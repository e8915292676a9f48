"""Monte Carlo runs of deployments, explosions and collisions, too long for the tests."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator

import numpy as np

from skyledger.scenarios.spawn_events import EVENT, Kind, Score, SpawningSky, tracked

_HOURS = 7.0
_RUNS: dict[Kind, int] = {"deployment": 20, "explosion": 2, "collision": 2}


def run(arguments: Namespace) -> Iterator[str]:
    for kind, runs in _RUNS.items():
        counts = [10] if arguments.quick else np.linspace(10 if kind == "deployment" else 20, 100, runs).round()
        skies = [SpawningSky(kind, int(count), np.random.default_rng(seed)) for seed, count in enumerate(counts)]
        yield summary(kind, skies, [tracked(sky, _HOURS) for sky in skies])


def summary(kind: Kind, skies: list[SpawningSky], scores: list[Score]) -> str:
    objects, right, false = np.sum([score[:3] for score in scores], axis=0).tolist()
    breakups = [
        (event, sky, score) for sky, score in zip(skies, scores, strict=True) for event in score.of_type("breakup")
    ]
    text = (
        f"{len(scores)} {kind}s: {right} of {objects} pieces end validated with their parent; {false} false tracks; "
        f"{sum(len(score.of_type('merged')) for score in scores)} merged; {len(breakups)} breakup events"
    )
    if not breakups:
        return text
    late_s = max(abs((event.time - EVENT).total_seconds()) for event, _, _ in breakups)
    counts = [
        f"{event.pieces}, then {score.states[event.track_id].pieces}, "
        f"of {Counter(sky.parent_of.values())[event.track_id]}"
        for event, sky, score in breakups
    ]
    named = sum(bool(event.collided_with) for event, _, _ in breakups)
    return f"{text}, within {late_s:.1f} s, {named} naming a second parent; counts {'; '.join(counts)}"
