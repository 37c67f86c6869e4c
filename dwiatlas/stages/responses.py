"""The tissue responses for CSD: estimated in each scan, then pooled over a protocol's scans."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError, blaming
from dwiatlas.io import compact
from dwiatlas.io.records import ScanRecord
from dwiatlas.io.responses import come_from_an_atlas, read_responses, write_exact_responses
from dwiatlas.metrics.cohort_flags import atypical_scans, flags_in_cohort
from dwiatlas.metrics.flags import has_fault
from dwiatlas.recon.response import Response, estimate_response, pool_responses
from dwiatlas.recon.signal import Signal
from dwiatlas.stages.step import Outputs, step


@step("responses", "measures", "unmatched", reads=("recon.response",))
def scan_responses(
    folder: Path, settings: Settings, scan: Scan, signal: str, frozen: Sequence[Path] = ()
) -> Outputs:
    """Estimate one scan's tissue responses, unless `frozen` files hold those of its protocol.

    Returns
    -------
    dict
        `responses`; the `measures` of its raw data; and `unmatched`, which says that an atlas's
        frozen responses lack its protocol.
    """
    loaded, files = compact.load_signal(signal), list(frozen)
    with blaming(scan.image):
        # An atlas may lack a new scan's protocol; files that the user chose may not.
        required = not come_from_an_atlas(files)
        response = matching_response(files, loaded, scan.echo_time, required=required)
        unmatched = bool(files) and response is None
        if response is None:
            response = estimate_response(loaded, settings.recon.response)
            response = replace(response, echo_time=scan.echo_time)
    return {
        "responses": compact.save_responses(folder / "responses", {str(scan): response}),
        "measures": compact.load_record(signal, ScanRecord).measures,
        "unmatched": unmatched,
    }


@step("responses")
def cohort_responses(
    folder: Path, responses: Sequence[str], measures: Sequence[dict[str, Any]]
) -> Outputs:
    """Give all scans of a protocol the mean of their responses, so that their FODs compare.

    A scan has no part in that mean if it has a fault or a warning, or its tissues are atypical.
    """
    estimates: dict[str, Response] = {}
    for file in responses:
        estimates |= compact.load_responses(file)
    flags = flags_in_cohort(measures)
    faulty = {scan for scan, own in flags.items() if has_fault(own)}
    odd = atypical_scans([row for row in measures if row["scan"] not in faulty])
    odd |= {scan for scan, own in flags.items() if any(flag.kind == "warning" for flag in own)}
    # The sound scans are pooled again by themselves, so that a faulty one cannot even group them.
    pooled = pool_responses(estimates, faulty | odd)
    pooled |= pool_responses({s: each for s, each in estimates.items() if s not in faulty}, odd)
    return {"responses": compact.save_responses(folder / "responses", pooled)}


@step("response_files")
def export_responses(folder: Path, name: str, responses: str) -> Outputs:
    """Write one scan's responses in MRtrix3's format, for the stage "reconstruct"."""
    files = write_exact_responses(folder, compact.load_responses(responses)[name])
    return {"response_files": list(map(str, files))}


def matching_response(
    files: Sequence[Path], signal: Signal, echo_time: float | None, *, required: bool
) -> Response | None:
    """Find the responses of the signal's protocol in `files`; if `required`, they must be there."""
    protocol = Response(tuple(signal.table.shell_bvals()), {}, echo_time)
    response = next(filter(protocol.same_protocol, read_responses(files, protocol.bvals)), None)
    if response is None and required:
        shells = ", ".join(f"{b:.0f}" for b in protocol.bvals)
        raise InputError(f"its shells, b={shells}, are not those of {files[0]}")
    return response
