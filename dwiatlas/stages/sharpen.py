"""The sharp template: each scan's view of the mean, and their back-projection."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.publish import STAGING
from dwiatlas.configs.settings import Settings
from dwiatlas.io import compact
from dwiatlas.io.images import read_image
from dwiatlas.io.records import ScanRecord, TemplateRecord
from dwiatlas.methods import method_for
from dwiatlas.metrics.harmonics import colour, gfa
from dwiatlas.stages.average import normalised_weights
from dwiatlas.stages.step import Outputs, staged_files, step
from dwiatlas.template.sharpen import View, sharpened, view_of


@step("view", uses=("warp", "series"))
def locate_voxels(
    folder: Path, settings: Settings, image: str, inverse_warp: str, mean: str
) -> Outputs:
    """Find the part of the template that each voxel of a scan averages, and reorient its values."""
    name, template = compact.load_record(image, ScanRecord).name, compact.load_image(mean)
    scaled = compact.load_image(image).times(compact.load_record(mean, TemplateRecord).gains[name])
    # The file's positions are in the unit of the template's header.
    positions = read_image(Path(inverse_warp))[0] * template.grid.unit
    view = view_of(scaled, positions, template, method_for(settings).reorientation())
    return {"view": compact.save_view(folder / "view", view)}


@step(
    "files",
    reads=("outputs.name", "outputs.export", "template.sharpen", "template.symmetric"),
    uses=("series",),
)
def sharpen_template(
    folder: Path,
    settings: Settings,
    views: Sequence[str],
    weights: Sequence[float],
    mean: str,
    modality: str | None = None,
) -> Outputs:
    """Estimate the template that best explains the scans' voxels, and write it with its maps."""
    chosen, shares = settings.template, normalised_weights(weights)

    def loaded() -> Iterator[tuple[View, float]]:
        return zip(map(compact.load_view, views), shares, strict=True)

    sharp = sharpened(compact.load_image(mean), loaded, chosen.sharpen, symmetric=chosen.symmetric)
    maps = {}
    if modality is None:
        maps = {"gfa": gfa(sharp.oriented) * sharp.mask, "colour": colour(sharp.oriented)}
    Derivatives(folder / STAGING, settings, modality).sharp_template(sharp, maps)
    return {"files": staged_files(folder)}
