"""HTML pages, which share one style and load nothing from elsewhere."""

from importlib.resources import files
from string import Template


def resource(package: str, name: str) -> str:
    return (files(package) / name).read_text(encoding="utf-8")


def page_from(package: str, template: str, **parts: str) -> str:
    return Template(resource(package, template)).substitute(style=resource(__package__, "page.css"), **parts)
