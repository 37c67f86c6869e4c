"""Giving one image, such as a published template, the files that an atlas's template has."""

from pathlib import Path

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.template import StoredTemplate
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.metrics.flags import described, flags_alone
from dwiatlas.prepare.anisotropy import read_anisotropy
from dwiatlas.prepare.inspection import inspected_harmonics
from dwiatlas.stages.step import Outputs, step


@step("stored", reads=None)
def convert_template(folder: Path, settings: Settings, lone: StoredTemplate) -> Outputs:
    """Write a lone image as a template in our conventions, with its mask and its coverage.

    SH are read and checked as a precomputed scan's are, but are never turned by --correct-axes,
    which is meant for the scans.
    """
    out = Derivatives(folder, settings.changed({"outputs.export": []}))
    if lone.is_fa:
        image, path = read_anisotropy(lone.image), out.template_map("fa")
        out.write_map(path, image.scalars["fa"], image.grid)
        out.template_brain(image, path)
    else:
        as_given = settings.changed({"inputs.correct_axes": False, "recon.order": 8})
        image, found = inspected_harmonics(Scan(subject="template", image=lone.image), as_given)
        faults = [flag for flag in flags_alone(found.measures) if flag.name == "axes"]
        if faults and not settings.inputs.keep_flagged:
            cause = str(described(faults, "fault")).partition("; or")[0]
            raise InputError(f"{lone.image}: {cause}")
        out.template(image, {})
        path = out.template_image()
    out.write_map(coverage := out.template_map("coverage"), image.known, image.grid)
    files = tuple(sorted(out.template_folder.iterdir()))
    stored = StoredTemplate(
        path, out.template_mask(), None, {"coverage": coverage}, files, is_fa=lone.is_fa
    )
    return {"stored": stored}
