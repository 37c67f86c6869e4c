"""An atlas's ``report.html``: one file that works offline, and runs only its own script."""

import base64
import hashlib
from collections import Counter
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2

from dwiatlas import __version__
from dwiatlas.configs.loading import to_toml
from dwiatlas.configs.settings import Settings
from dwiatlas.report.distributions import BINS, distributions
from dwiatlas.report.findings import Z_LIMIT
from dwiatlas.report.methods_text import methods_text

_COLUMNS = (
    ("correlation", "Correlation"),
    ("snr", "SNR"),
    ("motion_mm", "Motion, mm"),
    ("distortion", "Distortion"),
    ("coverage", "Coverage"),
)
# For the batches. They stay apart in colour blindness, and none is the red of a flag.
_COLOURS = "#0b63ce", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5c00", "#6f42c1", "#555555"
_STRUCTURAL_COLUMNS = (_COLUMNS[0], ("brain_ml", "Brain, ml"), *_COLUMNS[3:])


@cache
def page_template(name: str) -> jinja2.Template:
    """Load one of the pages' Jinja templates. Every value is escaped, and must be defined."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(name, globals={"colours": _COLOURS})


def render(summary: Mapping[str, Any], settings: Settings) -> str:
    """Render an atlas's report from the Jinja template ``page.html``.

    Parameters
    ----------
    summary : mapping
        What the page shows, under these keys:

        - "shape", "voxel_size" and "pictures" describe the template. "crossing" is the point where
          its glyphs are drawn; a structural atlas has its "modality" instead.
        - "rounds" holds each round's name and picture, and "changes" how far each non-linear round
          moved the warps, in voxels.
        - "qc" holds the rows of ``qc.tsv`` with the scans' other measures, "thumbnails" each scan's
          pictures, and "attention" each scan's warnings.
        - "verdicts" says who was mended or left out, and "left_out" pairs each `LeftOut` that was
          read with the picture of its mask.
        - "warnings" and "notes" are lists of sentences about the whole study.
        - "batches" holds each `Batch`.
        - "designs", if there are any, holds a `design_summary` of each.
        - "norms", for `compare`, holds the `Norms`; "has_p" whether they can give a p; and
          "comparisons" each scan's `ScanRecord.comparison`.
    settings : Settings
        The settings that ran.

    Returns
    -------
    str
        The HTML.
    """
    script = (files(__package__) / "page.js").read_text("utf-8")
    modality = summary.get("modality")
    paragraph, references = methods_text(
        settings,
        summary["qc"],
        len(summary["changes"]),
        summary["voxel_size"],
        modality,
        summary.get("norms"),
    )
    return page_template("page.html").render(
        {"designs": (), "norms": None, **summary, "modality": modality},
        columns=_STRUCTURAL_COLUMNS if modality else _COLUMNS,
        distributions=distributions(summary["qc"], [each.name for each in summary["batches"]]),
        bins=BINS,
        z_limit=Z_LIMIT,
        protocols=dict(Counter(row["protocol"] for row in summary["qc"]).most_common()),
        paragraph=paragraph,
        references=references,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        settings=settings,
        toml=to_toml(settings),
        version=__version__,
    )
