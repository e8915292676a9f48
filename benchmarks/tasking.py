"""A simulated week of one telescope, by the plan and in turn."""

from argparse import Namespace
from collections.abc import Iterator

from skyledger.scenarios.tasking_week import simulated_week


def run(arguments: Namespace) -> Iterator[str]:
    known, new, nights, hours = (20, 2, 1, 1) if arguments.quick else (400, 30, 7, 10)
    for planned, name in ((True, "by the plan"), (False, "in turn")):
        week = simulated_week(1, planned=planned, known=known, new=new, nights=nights, hours=hours)
        yield (
            f"{name}, {week.looks:,} looks: {week.kept} of {new} new objects kept; "
            f"median error {week.new_error_km:.1f} km of the new, {week.known_error_km:.1f} km of the known"
        )
