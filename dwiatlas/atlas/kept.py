"""The scans of an earlier `add` that stay in its folder when more are added.

Their inputs and their work folder may be long gone. So `add` stores, for each scan, all that the
report and the tables take from it, and a later run writes those anew for all scans.
"""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from dwiatlas.atlas.manifest import Manifest
from dwiatlas.atlas.names import FIXELS, AtlasNames
from dwiatlas.atlas.provenance import recorded_causes
from dwiatlas.atlas.rebuilding import earlier_settings
from dwiatlas.cohort.covariates import Covariates, of_atlas, overlaid
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.loading import flattened
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, first_few
from dwiatlas.io.records import ScanRecord

SUMMARIES = ".dwiatlas-scans"
"""The hidden subfolder that holds each added scan's `Summary`."""

_FREE_SETTINGS = (
    "outputs.further_maps", "fixels.columns", "fixels.session_order", "covariates.", "recon.sh_",
    "inputs.correct_axes", "inputs.keep_flagged", "template.skip_failed",
)  # fmt: skip


@dataclass(frozen=True)
class Summary:
    """What the report and the tables take from one added scan.

    Attributes
    ----------
    record : ScanRecord
        Its record, once it has been scored.
    retried, unmatched : bool
        Whether it was aligned a second time, and whether the atlas had no responses for it.
    checksums : dict of str
        The SHA-256 of each of its input files.
    """

    record: ScanRecord
    retried: bool
    unmatched: bool
    checksums: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a stored summary, or raise `InputError`."""
        try:
            stored = json.loads(path.read_bytes())
            return cls(**stored | {"record": ScanRecord(**stored["record"])})
        except (OSError, ValueError, TypeError, KeyError):
            raise InputError(f"{path}: it is missing, damaged or of another release") from None

    def write(self, root: Path) -> None:
        """Store the summary in an output folder."""
        (path := _summary_path(root, self.record.name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(self)) + "\n", "utf-8")


@dataclass(frozen=True)
class KeptScans:
    """The scans that stay in the output folder of `add`. By default there are none.

    Attributes
    ----------
    folder : Path
        That folder.
    scans : sequence of Scan
        Their names and ids.
    names : frozenset of str
        Their files, relative to the folder.
    left_out : dict of str
        Why each scan of an earlier run was left out.
    """

    folder: Path = Path()
    scans: Sequence[Scan] = ()
    names: frozenset[str] = field(default=frozenset(), repr=False)
    left_out: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path, staying: Sequence[Scan], earlier: Sequence[Scan]) -> Self:
        """Find the files of the scans that are `staying`, among all `earlier` ones."""
        if not staying:
            return cls()
        subjects, names = {scan.id.subject_name for scan in staying}, set()
        stays = {str(scan): False for scan in earlier} | {str(scan): True for scan in staying}
        for name in Manifest.read(folder).files:
            parts = Path(name).name.partition(".")[0].split("_")
            if parts[0] in subjects and parts[-1] != "sessions":
                # A file is of the longest name that it starts with, or else of the whole subject.
                starts = ("_".join(parts[:count]) for count in range(len(parts), 0, -1))
                if next((stays[start] for start in starts if start in stays), True):
                    names.add(name)
        # A faulty row is named with its line, which says nothing of the next table.
        causes = {k: why for k, why in recorded_causes(folder).items() if " " not in k}
        return cls(folder, staying, frozenset(names), causes)

    @property
    def files(self) -> list[Path]:
        """Those of their files that a graph reads, for the cache to hash."""
        return [*self._summary_paths, *self.densities.values()]

    @property
    def densities(self) -> dict[str, Path]:
        """The file of fibre densities of each that was measured at fixels, by its name."""
        paths = {str(scan): self.folder / FIXELS / "fd" / f"{scan}.mif" for scan in self.scans}
        return {name: path for name, path in paths.items() if path.is_file()}

    def summaries(self) -> dict[str, Summary]:
        """Read each one's summary, by its name."""
        return {own.record.name: own for own in map(Summary.read, self._summary_paths)}

    def covariates(self, table: Path | None) -> Covariates:
        """Read their covariates from the folder's tables, and from a `table` that prevails."""
        sources = filter(None, (self.folder, table)) if self.scans else ()
        return overlaid(*(of_atlas(source, self.scans) for source in sources))

    def conflicts(
        self,
        same_template: bool,
        norms: str | None,
        settings: Settings,
        scans: Sequence[Scan],
        redone: set[str],
    ) -> Iterator[str]:
        """Yield each reason why they cannot stay beside these scans, for `Update.require_no_loss`.

        `norms` is as in `Rerun`. `redone` holds the subjects of which the run replaces or deletes
        an earlier scan.
        """
        if not self.scans:
            return
        own_space = f"_space-{AtlasNames(self.folder, settings).subject_space}_"
        joined = {name.partition("/")[0] for name in self.names if own_space in name}
        counts = Counter(scan.id.subject_name for scan in scans)
        for subject in sorted(joined):
            if subject in redone or counts[subject] > 1:
                yield f"replace the own template of {subject}; give all of its scans together"
        lost = f"delete the results of {first_few(self.scans)}, since"
        earlier = earlier_settings(self.folder)
        if not earlier or not all(map(_is_readable, self._summary_paths)):
            yield f"{lost} another release added them, or a file is missing; give them again"
            return
        if not same_template:
            yield f"{lost} they were added to another template; give them again"
        elif any(own.record.comparison.get("norms") != norms for own in self.summaries().values()):
            yield f"{lost} they were compared with other norms; give them again"
        old, new = (dict(flattened(each.model_dump())) for each in (earlier, settings))
        # The recipe is among them, since one image as the template does not bring its own.
        for key in sorted(old.keys() & new.keys()):
            if old[key] != new[key] and not key.startswith(_FREE_SETTINGS):
                yield f"{lost} they have {key}={json.dumps(old[key])}; give that again"

    @property
    def _summary_paths(self) -> list[Path]:
        return [_summary_path(self.folder, str(scan)) for scan in self.scans]


def _summary_path(root: Path, scan: str) -> Path:
    return root / SUMMARIES / f"{scan}.json"


def _is_readable(summary: Path) -> bool:
    try:
        Summary.read(summary)
    except InputError:
        return False
    return True
