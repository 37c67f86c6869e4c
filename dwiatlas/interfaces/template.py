"""The template's side of a round: start, shape update, warping and averaging."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.grid import Grid, affine_through
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.interfaces.base import (
    WARPING,
    CohortInputs,
    Outputs,
    Stage,
    StageInputs,
    by_scan,
    made,
    needed,
    needed_of_each,
)
from dwiatlas.io import work
from dwiatlas.template import shape
from dwiatlas.template.rounds import typical_scan


class _StartInputs(CohortInputs):
    features = needed_of_each("from ExtractFeatures")


class _TemplateOutputs(TraitedSpec):
    template = made("the average of the scans' features, and the state of the rounds")


class StartTemplate(Stage):
    """Make the first target: a typical scan, or the mean of the centred scans."""

    input_spec = _StartInputs
    output_spec = _TemplateOutputs
    reads = (*WARPING, "affine.start", "template.voxel_size")

    def compute(self, folder: Path) -> Outputs:
        weights = dict(self.inputs.weights)
        files = by_scan(self.inputs.features, weights)
        notes = {scan: work.load_notes(file) for scan, file in files.items()}
        if self.settings.affine.start == "typical":
            weights = {typical_scan({s: n["radius"] for s, n in notes.items()}, weights): 1.0}
        shifts = {s: affine_through(np.eye(3), np.zeros(3), notes[s]["centre"]) for s in weights}
        grid = _grid_for(shifts, notes, self.settings.template.voxel_size)

        def members() -> Iterator[tuple[Image, float]]:
            for scan in sorted(weights):
                image, warp = work.load_image(files[scan]), Warp(grid, shifts[scan])
                yield self.method.warp(image, warp), weights[scan]

        state = {"converged": False, "changes": [], "members": {}}
        average = self.method.average(members, grid)
        return {"template": work.save_average(folder / "template", average, state)}


class _UpdateInputs(CohortInputs):
    proposals = needed_of_each("from AlignScan or RegisterScan")
    template = needed("what they were registered to")


class _UpdateOutputs(TraitedSpec):
    update = made("the change of the template's frame")


class UpdateShape(Stage):
    """Find the change of frame after which the logarithms of the scans' warps average to zero."""

    input_spec = _UpdateInputs
    output_spec = _UpdateOutputs
    reads = ("template.voxel_size",)

    def compute(self, folder: Path) -> Outputs:
        if work.load_notes(self.inputs.template)["converged"]:
            return {"update": work.save_arrays(folder / "update", {}, {"converged": True})}
        weights = self.inputs.weights
        files = by_scan(self.inputs.proposals, weights)
        first = work.load_warp(next(iter(files.values())))
        if first.field is None:
            notes = {scan: work.load_notes(file) for scan, file in files.items()}
            affines = np.array([work.load_array(file, "affine") for file in files.values()])
            centres = np.array([notes[scan]["centre"] for scan in files])
            change = shape.unbiasing_affine(affines, centres, np.array([weights[s] for s in files]))
            unbiased = dict(zip(files, affines @ change, strict=True))
            update = Warp(_grid_for(unbiased, notes, self.settings.template.voxel_size), change)
        else:
            logarithms = ((work.load_array(f, "logarithm"), weights[s]) for s, f in files.items())
            update = Warp(first.grid, np.eye(4), shape.unbiasing_field(logarithms, first.grid))
        return {"update": work.save_warp(folder / "update", update, {"converged": False})}


class _WarpInputs(StageInputs):
    features = needed("from ExtractFeatures")
    proposal = needed("from AlignScan or RegisterScan")
    update = needed("from UpdateShape")
    warp = File(exists=True, desc="the previous round's, to measure the change")


class _WarpOutputs(TraitedSpec):
    warp = made("the scan's warp after the shape update")
    warped = made("its features in the template; once converged, only a placeholder")


class WarpScan(Stage):
    """Apply the shape update to a scan's warp, and carry its features into the template."""

    input_spec = _WarpInputs
    output_spec = _WarpOutputs
    reads = (*WARPING, "demons.min_jacobian")

    def compute(self, folder: Path) -> Outputs:
        if work.load_notes(self.inputs.update)["converged"]:
            return {"warp": self.inputs.proposal, "warped": self.inputs.features}
        proposal, update = work.load_warp(self.inputs.proposal), work.load_warp(self.inputs.update)
        warp = shape.updated(proposal, update, self.settings.demons.min_jacobian)
        warped = self.method.warp(work.load_image(self.inputs.features), warp)
        notes = work.load_notes(self.inputs.features)
        if warp.field is not None and (previous := self.given("warp")):
            moved = (warp.field - work.load_warp(previous).displacement())[warped.mask]
            notes["change"] = float(np.sqrt(squared_lengths(moved).mean()) / warp.grid.voxel_size)
        return {
            "warp": work.save_warp(folder / "warp", warp, notes),
            "warped": work.save_image(folder / "warped", warped, notes),
        }


class _AverageInputs(CohortInputs):
    warped = needed_of_each("from WarpScan")
    template = needed("the previous round's")
    finest = traits.Bool(mandatory=True, desc="whether this round ran at the finest resolution")


class AverageScans(Stage):
    """Average the warped features, and judge whether the rounds have converged."""

    input_spec = _AverageInputs
    output_spec = _TemplateOutputs
    reads = ("method", "template.average", "template.tolerance")

    def compute(self, folder: Path) -> Outputs:
        state = work.load_notes(self.inputs.template)
        if state["converged"]:
            return {"template": self.inputs.template}
        weights = self.inputs.weights
        files = by_scan(self.inputs.warped, weights)
        notes = {scan: work.load_notes(file) for scan, file in files.items()}
        average = self.method.average(
            lambda: ((work.load_image(f), weights[s]) for s, f in files.items() if weights[s]),
            work.load_grid(self.inputs.warped[0]),
        )
        state["members"] = {
            scan: {"subject": notes[scan]["subject"], "weight": weights[scan], "file": file}
            for scan, file in files.items()
        }
        if changes := [own["change"] for own in notes.values() if "change" in own]:
            state["changes"].append(float(np.mean(changes)))
            settled = state["changes"][-1] < self.settings.template.tolerance
            state["converged"] = self.inputs.finest and settled
        return {"template": work.save_average(folder / "template", average, state)}


def _grid_for(
    affines: dict[str, Array], notes: dict[str, work.Notes], voxel_size: float | str
) -> Grid:
    if isinstance(voxel_size, str):
        voxel_size = shape.default_voxel_size([own["voxel_size"] for own in notes.values()])
    outlines = [np.array(notes[scan]["outline"]) for scan in affines]
    return shape.enclosing_grid(affines.values(), outlines, voxel_size)
