"""`skyledger reproduce`: the papers' experiments."""

import importlib
import logging
from argparse import Namespace

import matplotlib.figure
import msgspec

from ..scenarios.results import Result
from .arguments import EXPERIMENTS
from .state_folder import made_folder

_log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    out, figures = made_folder(arguments.out, "--out"), {}
    for name in [arguments.name] if arguments.name else EXPERIMENTS:
        _log.info("Running %s.", name)
        experiment = importlib.import_module(f"..scenarios.{name.replace('-', '_')}", __package__)
        result: Result = experiment.run(arguments.runs or experiment.RUNS)
        figures[name] = result.figures
        if not arguments.json:
            print(_table(result), flush=True)
        page = matplotlib.figure.Figure(figsize=(11, 4), layout="constrained")
        result.draw(page)
        page.savefig(out / f"{name}.png", dpi=110)
        _log.info("Plotted in %s.", out / f"{name}.png")
    if arguments.json:
        print(msgspec.json.format(msgspec.json.encode(figures, enc_hook=float)).decode())


def _table(result: Result) -> str:
    def shown(value: float | list[float] | None) -> str:
        return "" if value is None else "/".join(f"{x:g}" for x in (value if isinstance(value, list) else [value]))

    rows = [("", "ours", "paper"), *((row.name, shown(row.ours), shown(row.paper)) for row in result.figures)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([result.title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), ""])
