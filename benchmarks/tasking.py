"""A simulated week of one telescope, by the plan and in turn."""

from argparse import Namespace
from collections.abc import Iterator

from skyledger.scenarios.tasking_week import simulated_week


def run(arguments: Namespace) -> Iterator[str]:
    known, new, nights, hours = (20, 2, 1, 1) if arguments.quick else (400, 30, 7, 10)
    for seed in range(1 if arguments.quick else 3):
        for planned in (True, False):
            week = simulated_week(seed, planned=planned, known=known, new=new, nights=nights, hours=hours)
            yield (
                f"seed {seed}, {'by the plan' if planned else 'in turn'}, {week.looks:,} looks: {week.kept} of {new} new "
                f"objects kept; median error {week.new_error_km:.2f} km of those, {week.known_error_km:.2f} km of the known"
            )
