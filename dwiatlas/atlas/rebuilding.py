"""What a second `build` or `add` would lose of the scans and the outputs in its folder.

A loss is worded for `Update.require_no_loss`. What the user states is no loss: a setting that is
given, or a scan that is excluded by name. What is merely left unsaid is one.
"""

import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dwiatlas.atlas.manifest import Manifest
from dwiatlas.atlas.names import CONFIG, JACOBIAN, QC
from dwiatlas.atlas.paths import relative_path
from dwiatlas.atlas.provenance import recorded_checksums, recorded_inputs
from dwiatlas.atlas.qc import read_cells
from dwiatlas.cohort.scan import MODALITIES, Scan
from dwiatlas.cohort.scan_id import ScanId
from dwiatlas.configs.loading import flattened, load_settings
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, first_few
from dwiatlas.io.digests import sha256_of
from dwiatlas.io.tables import MISSING
from dwiatlas.methods import method_for

_OWN_MASK = re.compile(r"sub-.*/(sub-(?:(?!_space-).)+)_desc-brain_mask\.nii\.gz")
_SCANS_MAP = re.compile(r"_space-[^_]+_param-([^_]+)_[a-z]+map\.")
_CONTRAST = re.compile(r"tpl-.*_(?:param-)?([tT][12])(?:w|_dwimap)\.nii\.gz")
_INPUTS = {
    "start": "change the template's space",
    "pose": "change the template's space",
    "grid": "change the template's grid",
    "responses": "change the FODs' amplitudes",
    "covariates": "change the tables and the designs",
}
# For each setting: what its omission does, and its flag if it has one.
_SETTINGS = {
    "outputs.fixels": ("delete fixels/", "--fixels"),
    "outputs.native": ("delete the scans in their own space", ""),
    "outputs.unoriented": ("delete the scans that are not reoriented", ""),
    "outputs.name": ("delete all files of the template's name", "--name"),
    "recon.model": ("delete the model's images", "--model"),
    "template.sharpen": ("delete the sharp template", ""),
    "template.symmetric": ("change the template's space", ""),
    "template.voxel_size": ("change the template's grid", "--voxel-size"),
}


def stated_settings(settings: Settings) -> set[str]:
    """Return the names of the settings that were given, by a flag, a preset or a file."""
    given = dict(flattened(settings.model_dump(exclude_unset=True)))
    return set(given) - ({"method"} if settings.method == "auto" else set())


def stored_scans(folder: Path, manifest: Manifest) -> list[Scan]:
    """Return the scans that have results in the folder, with only their names and ids."""
    rows, scans = {}, []
    with suppress(InputError):  # A rebuild may be meant to mend a damaged table.
        rows = {row["scan"]: row for row in read_cells(folder / QC)} if manifest.files else {}
    for name in sorted(found[1] for found in map(_OWN_MASK.fullmatch, manifest.files) if found):
        given = {key: rows.get(name, {}).get(key) for key in ("given_subject", "given_session")}
        ids: dict[str, Any] = {key: text for key, text in given.items() if text != MISSING}
        scans.append(Scan(**vars(ScanId.parse(name)), **ids, image=folder))
    return scans


def absent_scans(folder: Path, earlier: Sequence[Scan], scans: Sequence[Scan]) -> list[Scan]:
    """Return the folder's `earlier` scans that are not among these.

    A scan is not absent if only its name has changed, as when its subject gains a second run.
    """
    names, images = set(map(str, scans)), _recorded_images(folder)
    unnamed = [scan for scan in earlier if str(scan) not in names]
    places = {(scan.subject, relative_path(scan.image, folder)) for scan in scans if unnamed}
    return [scan for scan in unnamed if (scan.subject, images.get(str(scan))) not in places]


def lost_scans(folder: Path, scans: Sequence[Scan], dropped: Sequence[Scan]) -> Iterator[str]:
    """Yield the loss of the `dropped` scans, and of those whose names other scans now have.

    A scan is another if both its place and its content differ. So a study can be moved, and a
    scan can be preprocessed again.
    """
    if dropped:
        yield f"delete the results of {first_few(dropped)}, which it does not include"
    images, checksums = _recorded_images(folder), recorded_checksums(folder)
    others = [
        scan
        for scan in scans
        if str(scan) in checksums
        and images.get(str(scan)) != relative_path(scan.image, folder)
        and scan.image.is_file()
        and sha256_of(scan.image) not in checksums[str(scan)].values()
    ]
    if others:
        yield f"replace the results of {first_few(others)} with those of other scans so named"


def omissions(
    folder: Path,
    scans: Sequence[Scan],
    settings: Settings,
    stated: Collection[str],
    given: Collection[str],
    kept: Collection[str],
) -> Iterator[str]:
    """Yield what a run would lose by omitting what the folder's earlier run was given.

    Parameters
    ----------
    folder : Path
        The output folder.
    scans, settings
        The run's, with the method that is chosen for them.
    stated : collection of str
        From `stated_settings`.
    given : collection of str
        The names of the run's arguments that are files, such as "pose".
    kept : collection of str
        The earlier files that stay.
    """
    for name, path in recorded_inputs(folder).items():
        # Scans that stay have their covariates in the folder, so the next ones need no such table.
        if name in _INPUTS and name not in given and not kept:
            paths = path if isinstance(path, list) else [path]
            yield f"{_INPUTS[name]}, since it omits --{name} {shlex.join(map(str, paths))}"
    if not (earlier := earlier_settings(folder)):
        return
    old, new = (dict(flattened(each.model_dump())) for each in (earlier, settings))
    for name, (effect, flag) in _SETTINGS.items():
        if name not in stated and old[name] and old[name] != new[name]:
            value = "true" if old[name] is True else old[name]
            words = f"{flag} {value}".removesuffix(" true") if flag else f"--set {name}={value}"
            yield f"{effect}, since it omits {words}"
    is_series = method_for(earlier).writes_series or method_for(settings).writes_series
    if "method" not in stated and earlier.method != settings.method and is_series:
        yield f"delete the method's images, since it omits --method {earlier.method}"
    # An item can be missing from a list that is given. Only an empty list is surely meant.
    emptied = {name for name in stated if name in new and not new[name]}
    for kind in earlier.outputs.export if "outputs.export" not in emptied else ():
        if kind not in settings.outputs.export:
            yield f"delete exports/{kind}, since it omits --export {kind}"
    manifest = Manifest.read(folder)
    replaced = manifest.files.difference(kept)
    if manifest.command == "add":  # Its template is the atlas's, whatever contrasts the scans have.
        replaced = frozenset(name for name in replaced if not name.startswith("tpl-"))
    for name in sorted(_maps_in(replaced, emptied) - _maps_of(scans)):
        yield f"delete the maps of {name}, since it is given none"


def earlier_settings(folder: Path) -> Settings | None:
    """Read the settings of the folder's earlier run. None if they are missing or damaged."""
    with suppress(InputError):
        return load_settings(config=folder / CONFIG)
    return None


def _maps_in(files: Collection[str], emptied: Collection[str]) -> set[str]:
    """Name the further maps and contrasts that these files hold, unless they are switched off."""
    maps = set()
    if "outputs.further_maps" not in emptied:
        maps = {found[1] for found in map(_SCANS_MAP.search, files) if found} - {JACOBIAN}
    if "features.anatomy_weight" not in emptied:
        maps |= {found[1].lower() for found in map(_CONTRAST.fullmatch, files) if found}
    return maps


def _maps_of(scans: Sequence[Scan]) -> set[str]:
    own = {name for name, suffix in MODALITIES.items() if suffix == scans[0].modality}
    return own | {name for scan in scans for name in (*scan.maps, *scan.contrasts)}


def _recorded_images(folder: Path) -> dict[str, str]:
    """Return the path of each earlier scan's image, from `relative_path`, by the scan's name."""
    recorded = recorded_inputs(folder).get("scans", {})
    images = {name: files[0] for name, files in recorded.items() if files}
    # Format 3 has absolute paths.
    return {n: relative_path(p, folder) if Path(p).is_absolute() else p for n, p in images.items()}
