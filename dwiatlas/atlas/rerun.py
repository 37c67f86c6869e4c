"""Planning what `build` or `add` does to the earlier results in its folder."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dwiatlas.atlas.kept import KeptScans
from dwiatlas.atlas.losses import Update, source_of
from dwiatlas.atlas.manifest import Manifest
from dwiatlas.atlas.names import CONFIG
from dwiatlas.atlas.rebuilding import absent_scans, lost_scans, omissions, stored_scans
from dwiatlas.atlas.template import StoredTemplate
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.io import Location


@dataclass(frozen=True)
class Rerun:
    """A run of `build` or `add`, as its output folder sees it. The folder may be new.

    Attributes
    ----------
    folder : Path
        The output folder.
    scans : sequence of Scan
        All scans of the input, even those that will be left out for a fault.
    is_dropped : callable
        Whether an earlier scan that is not among them is meant to go, as by ``--exclude``.
    stated, given : collection of str
        As in `omissions`.
    replace : bool
        Whether the user has consented to lose what is in the folder.
    atlas : StoredTemplate, optional
        For `add`, the template that the scans are added to.
    config : Path, optional
        The file that the settings were read from. It may be the folder's own, once edited.
    norms : str, optional
        For `compare`, the digest of the norms.
    """

    folder: Path
    scans: Sequence[Scan]
    is_dropped: Callable[[Scan], bool]
    stated: Collection[str]
    given: Collection[str]
    replace: bool
    atlas: StoredTemplate | None = None
    config: Location | None = None
    norms: str | None = None

    @cached_property
    def kept(self) -> KeptScans:
        """The earlier scans that stay. Only `add` keeps any, as its template does not change."""
        if self.replace or not self.atlas:
            return KeptScans()
        return KeptScans.read(self.folder, self._absent, self._earlier)

    def checked_update(self, settings: Settings) -> Update:
        """Return the update for `publish`, or raise `InputError` if it would lose anything.

        `settings` are the run's, with the method that is chosen for its scans.
        """
        folder, kept = self.folder, self.kept
        is_own = self.config and Path(self.config).resolve() == (folder / CONFIG).resolve()
        sources = {"atlas": source_of(self.atlas.image, folder)} if self.atlas else {}
        read = frozenset([CONFIG] if is_own else [])
        update = Update(self.replace, sources, kept.names, read, self._manifest.files)
        if self.replace or not self._manifest.files:
            return update
        losses = [
            *lost_scans(folder, self.scans, [] if self.atlas else self._absent),
            *omissions(folder, self.scans, settings, self.stated, self.given, kept.names),
        ]
        if self.atlas:
            redone = {scan.id.subject_name for scan in set(self._earlier) - set(kept.scans)}
            before = self._manifest.sources.get("atlas")
            is_same = before is not None and before.fingerprint == sources["atlas"].fingerprint
            losses += kept.conflicts(is_same, self.norms, settings, self.scans, redone)
        update.require_no_loss(folder, losses)
        return update

    @cached_property
    def _manifest(self) -> Manifest:
        return Manifest.read(self.folder)

    @cached_property
    def _earlier(self) -> list[Scan]:
        return stored_scans(self.folder, self._manifest)

    @cached_property
    def _absent(self) -> list[Scan]:
        absent = absent_scans(self.folder, self._earlier, self.scans)
        return [scan for scan in absent if not self.is_dropped(scan)]
