"""HTML pages, which share one style and load nothing from elsewhere."""

from importlib.resources import files
from string import Template


def page_from(package: str, template: str, **parts: str) -> str:
    style = (files(__package__) / "page.css").read_text(encoding="utf-8")
    return Template((files(package) / template).read_text(encoding="utf-8")).substitute(style=style, **parts)
