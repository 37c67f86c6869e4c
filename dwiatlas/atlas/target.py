"""What scans are added to: an atlas, a reference, or one image."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from dwiatlas.atlas.folder import Atlas, AtlasScan
from dwiatlas.atlas.names import QC
from dwiatlas.atlas.reference import Reference
from dwiatlas.atlas.template import StoredTemplate
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError
from dwiatlas.io import Location
from dwiatlas.io.harmonics import require_harmonics
from dwiatlas.io.images import read_header, verify
from dwiatlas.io.responses import response_files
from dwiatlas.metrics.aligned_flags import usual_in
from dwiatlas.metrics.usual import Usual
from dwiatlas.prepare.anisotropy import holds_anisotropy, read_anisotropy

# Any sound scan agrees with any template of its species at least so well.
_OF_ANY_TEMPLATE = Usual({"correlation": 0.6, "best_correlation": 0.6})


@dataclass(frozen=True)
class Target:
    """A finished template, with all that later scans take from it.

    Attributes
    ----------
    template : StoredTemplate
    settings : Settings
        An atlas's own. For one image they are the defaults, with the method that suits it.
    usual : Usual
        What the scans' quality is held to.
    responses : sequence of Path
        The files of the tissue responses, if there are any.
    """

    template: StoredTemplate
    settings: Settings
    usual: Usual
    responses: Sequence[Path] = field(default_factory=list)

    @classmethod
    def read(cls, location: Location) -> Self:
        """Open an atlas folder, a reference, or an image of FODs, tensors or FA.

        Raises
        ------
        InputError
            If it is none of those, or lacks something that would change the scans' results.
        """
        if (path := Path(location).absolute()).is_file():
            verify(path)
            if is_fa := holds_anisotropy(path):
                read_anisotropy(path)
            else:
                require_harmonics(path, read_header(path)[1])
            settings = Settings(method="fa" if is_fa else "sh")
            return cls(StoredTemplate(path, is_fa=is_fa), settings, _OF_ANY_TEMPLATE)
        atlas = Atlas(path)
        usual = Reference.read(atlas.folder).usual if atlas.is_reference else _usual_of(atlas)
        _require_responses(atlas)
        responses = response_files(atlas.folder, required=False)
        return cls(atlas.template_files, atlas.settings, usual, responses)


def _usual_of(atlas: Atlas) -> Usual:
    if not atlas.scans or any(scan.qc.get("correlation") is None for scan in atlas.scans):
        # New scans are judged by it, and only once all the work is done.
        raise InputError(f"{atlas.folder / QC}: its column 'correlation' is missing or damaged")
    return usual_in([scan.qc for scan in atlas.scans])


def sharing_responses(atlas: Atlas) -> list[list[AtlasScan]]:
    """Group the scans that were fitted with the same responses, by their rows of `qc.tsv`."""
    groups = defaultdict(list)
    for scan in atlas.scans if atlas.names.method.needs_response else ():
        if shells := scan.qc.get("shells"):
            rounded = str([round(b, -2) for b in shells])
            groups[(scan.qc.get("protocol") or "").partition("b=")[2] or rounded].append(scan)
    return list(groups.values())


def _require_responses(atlas: Atlas) -> None:
    """Refuse an atlas that has lost the responses of a protocol, or one tissue's."""
    for scans in sharing_responses(atlas):
        stored = [scan for scan in scans if "wm" in scan.responses] or scans
        if lost := [path for scan in stored for path in scan.lost_responses]:
            raise InputError(
                f"{lost[0]}: this file of the atlas is missing, and with other responses the fibre "
                "densities would not compare. Restore it. To pass an atlas on without its "
                "subjects, use `dwiatlas reference`"
            )
