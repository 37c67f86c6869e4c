"""The stage "reconstruct": fitting FODs or ODFs to a DWI series."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.io.compact import is_compact, load_record, load_signal, save_masked
from dwiatlas.io.images import write_image, write_masked
from dwiatlas.io.records import ScanRecord
from dwiatlas.io.responses import write_exact_responses
from dwiatlas.methods import require_sampling
from dwiatlas.recon.models import fit_harmonics
from dwiatlas.recon.response import estimate_response
from dwiatlas.recon.tensor import fit_tensors
from dwiatlas.stages.prepare import prepare_scan
from dwiatlas.stages.responses import matching_response
from dwiatlas.stages.step import Outputs


def fit_sh(
    folder: Path,
    settings: Settings,
    scan: Scan,
    response_files: Sequence[str | Path] = (),
    *,
    compact: bool = False,
) -> Outputs:
    """Fit a series, write the results in `folder`, and return the outputs of `ReconstructSH`.

    Parameters
    ----------
    scan : Scan
        Its image is a DWI series, or the compact signal that `normalise_scan` made of one.
    response_files : sequence of path, optional
        For CSD, in MRtrix3's format. By default the responses are estimated.
    compact : bool
        Write the SH and the tissue maps in the compact form, and nothing else.
    """
    recon, warnings = settings.recon, []
    if response_files and recon.model != "csd":
        raise InputError(f"the model {recon.model} takes no responses")
    with TemporaryDirectory(dir=folder) as scratch:
        file = str(scan.image)
        if not is_compact(file):
            prepared = prepare_scan(Path(scratch), settings, scan)
            file, warnings = prepared["signal"], prepared["warnings"]
        signal, record = load_signal(file), load_record(file, ScanRecord)

    with blaming(record.source):
        require_sampling(signal.table, "sh")
        response = None
        if files := list(map(Path, response_files)):
            response = matching_response(files, signal, None, required=True)
        elif recon.model == "csd":
            response = estimate_response(signal, recon.response)
        harmonics, tissues = fit_harmonics(signal, recon, response)

    def written(name: str) -> str:
        values = tissues.get(name, harmonics)
        if compact:
            return save_masked(folder / name, values, signal.mask)
        return str(write_masked(folder / f"{name}.nii.gz", values, signal.mask, signal.grid))

    maps = [written(name) for name in ("gm", "csf") if name in tissues]
    outputs: Outputs = {"sh_file": written("sh"), "tissue_files": maps, "warnings": warnings}
    if not compact:
        responses = write_exact_responses(folder, response) if response else []
        outputs["response_files"] = list(map(str, responses))
        outputs["mask_file"] = str(write_image(folder / "mask.nii.gz", signal.mask, signal.grid))
        tensors = fit_tensors(signal.values, signal.table)
        for name, values in (("fa", tensors.fa), ("md", tensors.md)):
            path = write_masked(folder / f"{name}.nii.gz", values, signal.mask, signal.grid)
            outputs[f"{name}_file"] = str(path)
    return outputs
