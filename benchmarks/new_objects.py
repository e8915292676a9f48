"""Monte Carlo runs of first orbits and burns, too long for the tests."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from skyledger.scenarios.new_objects import from_an_empty_catalog, identities_through_burns


def run(arguments: Namespace) -> Iterator[str]:
    runs = 1 if arguments.quick else 20
    for span_deg in (5.0,) if arguments.quick else (5.0, 0.5):
        found = np.array([from_an_empty_catalog(seed, half_slot_deg=span_deg / 2) for seed in range(runs)])
        good = ((found[:, 0] >= 25) & (found[:, 1] == 0)).sum()
        yield (
            f"26 GEO objects in {span_deg} degrees, empty catalog: {good} of {runs} runs end with 25 or more "
            "and no false "
            f"track; on average {found[:, 0].mean():.1f} and {found[:, 1].mean():.1f}"
        )
    for regime in ("GEO",) if arguments.quick else ("LEO", "GEO"):
        kept = np.mean([identities_through_burns(seed, regime == "GEO") for seed in range(runs)])
        yield f"burns of 1 to 10 m/s in {regime}, {runs} runs: {100 * kept:.1f}% keep their number"
