"""`make bench`: each case beside its peer, in one run. `make bench ARGS="survey"` runs some of them."""

import argparse
import importlib
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main() -> None:
    cases = [
        "association",
        "images",
        "latency",
        "new-objects",
        "planar",
        "propagation",
        "scale",
        "spawning",
        "survey",
        "tasking",
        "unannounced",
        "week",
        "workers",
    ]
    parser = argparse.ArgumentParser(prog="make bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(cases))
    survey = Path("../shared/data/survey-2022-integrated")
    parser.add_argument("--data", type=Path, default=survey, help="a survey's folder")
    parser.add_argument("--quick", action="store_true", help="small sizes, only to see that the cases run")
    arguments = parser.parse_args()
    for name in arguments.names or cases:
        if name not in cases:
            parser.error(f"there is no case {name}")
        for line in importlib.import_module(f".{name.replace('-', '_')}", __package__).run(arguments):
            print(f"{name}: {line}", flush=True)


main()
