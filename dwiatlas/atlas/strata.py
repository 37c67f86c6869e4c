"""Writing a stratum, which is an atlas folder without the scans' images.

``docs/stratify.md`` lists its files.
"""

import json
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from dwiatlas.atlas.derivatives import Derivatives, write_json
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.names import sidecar_path
from dwiatlas.compute.arrays import Array
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.io.responses import response_files
from dwiatlas.io.transforms import write_itk_warp, write_mrtrix_warp
from dwiatlas.metrics.harmonics import colour, gfa


class StratumFolder:
    """A writer of one stratum's files, under the names that its atlas uses.

    Parameters
    ----------
    root : Path
        The stratum's folder, or the staging folder that holds its files until they are published.
    atlas : Atlas
        The atlas that the stratum is made from.
    """

    def __init__(self, root: Path, atlas: Atlas) -> None:
        self._atlas = atlas
        settings = atlas.settings.with_table(atlas.template_files.rows())
        self._out = Derivatives(root, settings, atlas.modality)

    def template(
        self, mean: Image, spread: Mapping[str, Array], further: Mapping[str, Array]
    ) -> Image:
        """Write the template with its maps, and return its SH or scalar image."""
        self._out.template_dwi(mean)
        template, maps = self._out.method.modelled(mean)
        if not self._atlas.modality:
            maps |= {"gfa": gfa(template.oriented) * template.mask}
            maps |= {"colour": colour(template.oriented)}
        self._out.template(template, maps | dict(spread), further)
        return template

    def warps(self, outward: Warp, inward: Warp) -> None:
        """Write the two warps of `Shape.warps`, for MRtrix3 and, with ``outputs.itk``, for ANTs.

        Both templates have the same label, so the names call their spaces "whole" and "stratum".
        """
        for spaces, warp in ((("whole", "stratum"), inward), (("stratum", "whole"), outward)):
            positions, grid = warp.positions(), warp.grid
            write_mrtrix_warp(self._out.template_warp(*spaces), positions / grid.unit, grid)
            if self._atlas.settings.outputs.itk:
                write_itk_warp(self._out.template_warp(*spaces, "itk"), positions, grid)

    def records(self, weights: Mapping[str, float], facts: Mapping[str, Any], page: str) -> None:
        """Write the top-level files and the responses, so that `add` can use the stratum.

        Parameters
        ----------
        weights : mapping of str to float
            The weight of each scan that the stratum rests on, by name.
        facts : mapping
            The stratum's row of ``strata.tsv``, which goes into the template's sidecar.
        page : str
            The HTML of its report.
        """
        atlas, root = self._atlas, self._out.root
        rows = [{**atlas.scan(name).qc_cells, "weight": value} for name, value in weights.items()]
        # A stratum has its scans' own asymmetry, so `add` must not mirror warps about it.
        recipe = atlas.settings.changed({"template.symmetric": False})
        replace(self._out, settings=recipe).study(rows, page)
        for source in response_files(atlas.folder, required=False):
            copy = root / source.relative_to(atlas.folder)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, copy)
        sidecar = sidecar_path(self._out.template_image())
        write_json(sidecar, json.loads(sidecar.read_bytes()) | {"Stratum": dict(facts)})
