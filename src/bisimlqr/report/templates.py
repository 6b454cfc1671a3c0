"""Filling in a page, so that users' words stay words."""

import base64
import hashlib
from importlib import resources
from typing import Any

import jinja2

from bisimlqr._support.tables import format_rounded_down, format_rounded_up, loss, number, radius
from bisimlqr._support.text import counted, printable, shorten
from bisimlqr.analysis.wording import signals


def render_template(name: str, context: dict[str, Any]) -> str:
    """One of the templates in ``pages``."""
    css = resources.files("bisimlqr.report").joinpath("pages", "page.css").read_text("utf-8")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bisimlqr.report", "pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    filters = format_rounded_up, counted, loss, format_rounded_down, number, radius, shorten
    environment.filters.update({function.__name__: function for function in (*filters, signals)})
    css_hash = base64.b64encode(hashlib.sha256(css.encode()).digest()).decode()
    return environment.get_template(name).render(context, css=css, css_hash=css_hash)
