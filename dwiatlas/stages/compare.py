"""Scoring a scan in the template against a reference's norms."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dwiatlas.atlas.derivatives import Derivatives
from dwiatlas.atlas.folder import Atlas
from dwiatlas.atlas.harmonisation import batch_among
from dwiatlas.atlas.names import FIXELS, z_path
from dwiatlas.atlas.publish import STAGING, place_of
from dwiatlas.atlas.reference import Norms, as_volume
from dwiatlas.cohort.people import person_of
from dwiatlas.cohort.scan import Scan
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, first_few, raise_all
from dwiatlas.io import compact
from dwiatlas.io.fixels import write_fixel_data
from dwiatlas.io.records import ScanRecord
from dwiatlas.norms.design import Person
from dwiatlas.norms.findings import FEWEST_FOR_P, LEVEL, SIGNS, Clusters
from dwiatlas.prepare.checks import planned_origin
from dwiatlas.report.findings import Backdrop
from dwiatlas.stages.norms import Places, measure_files
from dwiatlas.stages.step import Outputs, staged_files, step

_OTHER_BATCH = (
    "A scanner or a protocol changes the maps more than most diseases do. Make a reference from "
    "controls of its own batch, or from a harmonised atlas that has some"
)


def comparable_people(norms: Norms, scans: Sequence[Scan]) -> tuple[dict[str, Person], list[str]]:
    """Read each scan's age and sex, by its name. Also warn of what the comparison must do without.

    Raises
    ------
    InputError
        If a scan is of another batch than the controls, or far outside their ages.
    """
    design, problems = norms.design, []
    people = {str(scan): person_of(scan.covariates, design.sexes) for scan in scans}
    youngest, oldest = design.age_limits or (0, np.inf)
    for scan in scans:
        if (age := people[str(scan)].age) is not None and not youngest <= age <= oldest:
            problems.append(
                f"{scan} is {age:.3g} years old, and these norms hold only from {youngest:g} to "
                f"{oldest:g}"
            )
        try:
            if norms.origins:
                own = {norms.origins[0].described: norms.origins}
                batch_among(
                    own, norms.site_columns, planned_origin(scan), scan.covariates, _OTHER_BATCH
                )
        except InputError as error:
            problems.append(str(error))
    raise_all(problems)
    lacking = {
        "age": [scan for scan, own in people.items() if design.age_limits and own.age is None],
        "sex": [s for s, own in people.items() if design.sexes and own.sex not in design.sexes],
    }
    wanted = {"age": "an age", "sex": f"the sex {' or '.join(design.sexes)}"}
    warnings = [
        f"{first_few(names)}: compared with controls of any {term}, for lack of {wanted[term]}. "
        "Give it with --covariates."
        for term, names in lacking.items()
        if names
    ]
    if design.subjects < FEWEST_FOR_P:
        warnings.append(
            f"There are z maps but no p, so findings.tsv is empty whatever they show: the "
            f"reference has {design.subjects} controls, and a p of {LEVEL:g} needs {FEWEST_FOR_P}."
        )
    return people, warnings


@step("scores", "files", reads=("outputs.name", "outputs.export"))
def compare_scan(
    folder: Path,
    settings: Settings,
    scores: str,
    files: Sequence[str],
    shown: str,
    person: Person,
    norms: Norms,
    modality: str | None = None,
    fixel_files: Sequence[str] = (),
) -> Outputs:
    """Write the z scores of a scan's `files`, and add its findings to its record in `scores`."""
    record = compact.load_record(scores, ScanRecord)
    out = Derivatives(folder / STAGING, settings, modality)
    places, scan = Places.of(Atlas(norms.folder)), ScanId.parse(record.name)
    at = {place_of(Path(file)): Path(file) for file in (*files, *fixel_files)}
    of_fixels = {name: Path(FIXELS, name, f"{scan}.mif") for name in norms.at_fixels}
    own = measure_files({name: Path(place) for name, place in record.maps.items()}, of_fixels)
    valid = places.at_voxels(at[out.valid_mask_path(scan).relative_to(out.root).as_posix()]) > 0
    row, gram = norms.design.row(person), np.array(norms.design.gram)
    backdrop = Backdrop(compact.load_image(shown), places.mask)
    findings, pictures = list[dict[str, Any]](), {}
    for measure in (name for name in norms.measures if name in own):
        values = places.values(measure, at[own[measure].as_posix()], valid)
        z = norms.read(measure, places.mask).z(values, row, gram)
        if measure in norms.maps:
            out.write_map(out.root / z_path(own[measure]), as_volume(z, places.mask), places.grid)
        else:
            write_fixel_data(out.root / z_path(own[measure]), z)
        voxels = places.voxels(measure)
        found = {
            symbol: Clusters.of(z, sign, voxels, places.grid) for symbol, sign in SIGNS.items()
        }
        high, low = found["+"].heights, found["-"].heights
        pictures[measure] = backdrop.overview(np.where(high > low, high, -low))
        findings += _findings(measure, found, norms, backdrop)
    comparison = {"norms": norms.digest, "findings": findings, "pictures": pictures}
    return {
        "scores": compact.save_arrays(
            folder / "scores", {}, replace(record, comparison=comparison)
        ),
        "files": staged_files(folder),
    }


def _findings(
    measure: str, found: Mapping[str, Clusters], norms: Norms, backdrop: Backdrop
) -> Iterator[dict[str, Any]]:
    """Describe each cluster that is rare enough, the largest of each sign first."""
    for symbol, clusters in found.items():
        chances = norms.calibration.p(measure + symbol, clusters.masses)
        for index in (n for n in np.argsort(-clusters.masses) if chances[n] <= LEVEL):
            within = clusters.labels == index + 1
            peak = clusters.heights[within].argmax()
            point, sign = backdrop.grid.positions_of(within)[peak], SIGNS[symbol]
            yield {
                "measure": measure,
                "sign": sign,
                **dict(zip("xyz", point.tolist(), strict=True)),
                "volume_ml": float(within.sum() * backdrop.grid.voxel_size**3 / 1000),
                "peak_z": float(sign * clusters.heights[within][peak]),
                "p": float(chances[index]),
                "picture": backdrop.finding(sign * clusters.heights * within, point),
            }
