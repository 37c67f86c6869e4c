"""A template in TemplateFlow's layout: one flat folder, with the resolution in each name."""

import json
import shutil
from pathlib import Path

from dwiatlas import __version__
from dwiatlas.atlas.names import AtlasNames
from dwiatlas.fields.grid import Grid


def export_template(names: AtlasNames, grid: Grid) -> None:
    """Copy a template's files under TemplateFlow's names, and write its description.

    Parameters
    ----------
    names : AtlasNames
        The names of the atlas, whose template has been written.
    grid : Grid
        The template's grid, which is described as resolution 01.
    """
    target = names.templateflow_description()
    target.parent.mkdir(parents=True)
    for path in names.template_folder.iterdir():
        if copy := names.export_path("templateflow", path):
            shutil.copyfile(path, copy)
            if copy.suffix == ".json":
                _refer_to_copy(copy, names)
    geometry = {"origin": grid.affine[:3, 3].tolist(), "zooms": grid.spacing.tolist()}
    kind = "Structural" if names.modality else "Diffusion"
    description = {
        "Identifier": names.space,
        "Name": f"{kind} template {names.space}, built with dwiatlas {__version__}",
        "Authors": [],
        "License": "",
        "Species": "",
        "ReferencesAndLinks": [],
        "BIDSVersion": "1.11.0",
        "TemplateFlowVersion": "1.0.0",
        "res": {"01": geometry | {"shape": grid.shape}},
    }
    target.write_text(json.dumps(description, indent=2) + "\n")


def _refer_to_copy(sidecar: Path, names: AtlasNames) -> None:
    """Make a sidecar's ``SpatialReference`` name the exported template."""
    content = json.loads(sidecar.read_bytes())
    if template := names.export_path("templateflow", names.template_image()):
        content["SpatialReference"] = f"bids::{template.parent.name}/{template.name}"
    sidecar.write_text(json.dumps(content, indent=2) + "\n")
