"""A paragraph for a paper's methods, made from the settings that ran."""

from collections.abc import Mapping, Sequence
from typing import Any

from dwiatlas import __version__
from dwiatlas.atlas.reference import Norms
from dwiatlas.configs.settings import Settings
from dwiatlas.methods import Method, method_for
from dwiatlas.norms.design import Design
from dwiatlas.norms.findings import FEWEST_FOR_P

_REFERENCES = {
    "Crawford and Garthwaite 2006": (
        "Crawford JR, Garthwaite PH. Comparing patients' predicted test scores from a regression "
        "equation with their obtained scores: a significance test and point estimate of "
        "abnormality with accompanying confidence limits. Neuropsychology 20, 259-271"
    ),
    "Gorgolewski et al. 2011": (
        "Gorgolewski K, Burns CD, Madison C, Clark D, Halchenko YO, Waskom ML, Ghosh SS. Nipype: a "
        "flexible, lightweight and extensible neuroimaging data processing framework in Python. "
        "Frontiers in Neuroinformatics 5, 13. doi:10.3389/fninf.2011.00013"
    ),
    "Raffelt et al. 2017": (
        "Raffelt DA, Tournier JD, Smith RE, Vaughan DN, Jackson G, Ridgway GR, Connelly A. "
        "Investigating white matter fibre density and morphology using fixel-based analysis. "
        "NeuroImage 144, 58-73. doi:10.1016/j.neuroimage.2016.09.029"
    ),
    "Schilling et al. 2019": (
        "Schilling KG, Yeh FC, Nath V, Hansen C, Williams O, Resnick S, Anderson AW, Landman BA. A "
        "fiber coherence index for quality control of B-table orientation in diffusion MRI scans. "
        "Magnetic Resonance Imaging 58, 82-89. doi:10.1016/j.mri.2019.01.018"
    ),
}


def methods_text(
    settings: Settings,
    qc: Sequence[Mapping[str, Any]],
    rounds: int,
    voxel_size: float,
    modality: str | None = None,
    norms: Norms | None = None,
) -> tuple[str, list[str]]:
    """Describe how an atlas was made.

    Parameters
    ----------
    settings : Settings
        The settings that ran.
    qc : sequence of mappings
        The rows of `qc.tsv`, one for each scan.
    rounds : int
        The number of non-linear rounds that ran.
    voxel_size : float
        The template's voxel size, in mm.
    modality : str, optional
        The BIDS suffix of a structural atlas's scans, such as "T1w".
    norms : Norms, optional
        Those that the scans were compared with.

    Returns
    -------
    paragraph : str
        The description, with citations by author and year.
    references : list of str
        The works that the paragraph cites, in alphabetical order. Each starts with its citation
        and, if its DOI is known, ends with that, as `doi:10.1000/xyz`.
    """
    method = method_for(settings)
    order = max(row["sh_order"] or 0 for row in qc)
    counted = [row for row in qc if row["weight"]]
    subjects = len({row["subject"] for row in counted})
    how = f"with dwiatlas {__version__}, which is built on Nipype (Gorgolewski et al. 2011)"
    sentences = [
        f"A template was built from {len(counted)} scans of {subjects} subjects {how}."
        if counted
        else f"{len(qc)} scans were registered to an existing template {how}.",
        *(
            [f"The scans were {modality} images, each scaled to a median of 1 within its mask."]
            if modality
            else _preparation(method, qc, order)
        ),
    ]
    if subjects != 1 and len({row["subject"] for row in qc}) < len(qc):
        sentences.append(
            "A subject's scans were first joined in an unbiased template of their own."
        )
    linear = "rigid" if settings.affine.rigid else "affine"
    if settings.template.rounds:
        registration = method.describe_registration(order)
        sentences.append(f"Scans were aligned {linear}ly, and then by {registration}.")
    else:
        sentences.append(f"Scans were aligned {linear}ly.")
    if counted:
        sentences.append(
            f"Over {settings.affine.rounds} {linear} and {rounds} non-linear rounds, the template "
            f"was formed as the {settings.template.average} of the scans, with their mean shape, "
            f"on a grid of {voxel_size:.3g} mm."
        )
    if counted and settings.template.symmetric:
        sentences.append(
            "Each scan counted half as it was and half mirrored about the template's mid-plane, "
            "so that the template is symmetric."
        )
    if 0 < len(counted) < len(qc):
        sentences.append(f"{len(qc) - len(counted)} further scans were registered to it.")
    reoriented = "" if modality else f", and reoriented {method.describe_reorientation()}"
    sentences.append(
        f"Each scan was resampled once, by {settings.resample.interpolation} interpolation"
        f"{reoriented}."
    )
    if counted and (steps := settings.template.sharpen):
        sentences.append(
            f"A sharper template was estimated from the mean by {steps} step{'s' * (steps > 1)} of "
            "back-projection, in which each voxel of each scan was modelled as the template's "
            "average over that voxel's warped box, and negative amplitudes were then removed."
        )
    if settings.outputs.fixels:
        sentences.append(
            f"FOD lobes with a peak of at least {settings.fixels.threshold:g} were taken as "
            "fixels, and each scan's fibre density and cross-section were measured at those of the "
            "template (Raffelt et al. 2017)."
        )
    sentences += _comparison(norms.design) if norms else []
    text = " ".join(sentences)
    works = sorted({**_REFERENCES, **method.references}.items())
    return text, [_reference(work, details) for work, details in works if work in text]


def _reference(work: str, details: str) -> str:
    """Format one reference. No full stop follows a DOI, since readers would copy it too."""
    return f"{work}. {details}" if "doi:" in details else f"{work}. {details}."


def _comparison(design: Design) -> list[str]:
    """Return the sentences on how each scan was compared with the norms."""
    allowing = f", allowing for {', '.join(design.terms)}" if design.terms else ""
    scores = (
        f"Each measure was scored against {design.subjects} controls{allowing}, by Student's t for "
        "a single case (Crawford and Garthwaite 2006), and converted to z."
    )
    ranks = (
        "The mass of each cluster was ranked among the controls' largest over all measures, each "
        "control being left out in turn, for a family-wise error rate of 5%."
    )
    return [scores, ranks] if design.subjects >= FEWEST_FOR_P else [scores]


def _preparation(method: Method, qc: Sequence[Mapping[str, Any]], order: int) -> list[str]:
    """Return the sentences on what was done to each scan before registration."""
    if not qc[0]["shells"]:
        return ["The scans were given as spherical harmonic images."]
    settings = method.settings
    degree = settings.normalise.bias_order
    field = f"a polynomial bias field of degree {degree} was removed and " if degree else ""
    sentences = [f"Within each brain mask, {field}white matter was scaled to 1 at b=0."]
    if settings.inputs.correct_axes and (mended := sum(bool(row["wrong_axes"]) for row in qc)):
        sentences.append(
            f"The gradient axes of {mended} scans were corrected by fibre coherence "
            "(Schilling et al. 2019)."
        )
    if replaced := sum(bool(row.get("replaced_percent")) for row in qc):
        sentences.append(
            f"In {replaced} scans, missing or corrupt measurements were replaced by a linear "
            "prediction from the same voxel's other measurements."
        )
    if reconstruction := method.describe_reconstruction(order):
        sentences.append(reconstruction)
    return sentences
