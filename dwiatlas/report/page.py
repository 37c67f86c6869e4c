"""`report.html`: one file that works offline."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2

from dwiatlas import __version__
from dwiatlas.configs.loading import to_toml
from dwiatlas.configs.settings import Settings


def render(summary: Mapping[str, Any], settings: Settings) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    return template.render(
        **summary, settings=settings, toml=to_toml(settings), version=__version__
    )
