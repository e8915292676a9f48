"""HTML pages, which share one style and one set of scripts, and load nothing from elsewhere."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from string import Template

_PLOTTING = "vendor/uPlot.iife.min.js", "scripts/dom.js", "scripts/charts.js"


@cache
def _resource(package: str, name: str) -> str:
    return files(package).joinpath(*name.split("/")).read_text(encoding="utf-8")


def page_from(package: str, template: str, scripts: Sequence[str], **parts: str) -> str:
    """The template and `parts` are of `package`. The scripts are this one's, and follow those that plot."""
    style = "".join(_resource(__package__, name) for name in ("vendor/uPlot.min.css", "page.css"))
    licence = f"/* uPlot: {_resource(__package__, 'vendor/uPlot.LICENSE')} */\n"
    script = licence + "\n".join(_resource(__package__, name) for name in (*_PLOTTING, *scripts))
    return Template(_resource(package, template)).substitute(style=style, script=script, **parts)
