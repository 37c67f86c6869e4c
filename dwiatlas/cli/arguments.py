"""The command line's grammar. Each destination is an argument of the function of the same name."""

import argparse
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

from dwiatlas import __version__
from dwiatlas.errors import InputError

_COHORT = "a BIDS folder, or a CSV or TSV table"
_LEVELS = "group", "participant", "session", "run"  # Those of BIDS Apps.


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break once a similar flag is added.
        super().__init__(**options, allow_abbrev=False, argument_default=argparse.SUPPRESS)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parse(arguments: list[str] | None) -> dict[str, Any]:
    """Return the "command", and the arguments that were given for its function."""
    parser = _Parser(prog="dwiatlas", description="Unbiased group atlases from diffusion MRI.")
    parser.add_argument("--version", action="version", version=f"dwiatlas {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, grammar, purpose in (
        ("demo", _demo, "simulate a small cohort and build its atlas"),
        ("build", _build, "build an atlas of a cohort"),
        ("check", _check, "find a cohort's problems, and forecast its build"),
        ("add", _add, "bring new scans into a finished atlas"),
        ("measure", _measure, "register an atlas to a standard brain, and tabulate its regions"),
        ("stratify", _stratify, "make templates by age or by group from a finished atlas"),
        ("harmonise", _harmonise, "remove the effects of sites and scanners from an atlas"),
        ("reference", _reference, "write a template and its norms, with nothing of any one person"),
        ("compare", _compare, "compare new scans with a reference's norms"),
        ("fit", _fit, "mask one scan, and fit its FODs or ODFs"),
        ("register", _register, "register one image to another"),
        ("apply", _apply, "resample an image through a warp"),
    ):
        grammar(command := commands.add_parser(name, help=purpose))
        if name not in ("check", "apply"):
            command.add_argument(
                "--replace", action="store_true", help="consent to lose what is in OUT"
            )
        command.add_argument(
            "--nprocs", type=int, metavar="N",
            help="cores to use (default: all that are allotted; on a cluster, 1 a job)",
        )  # fmt: skip
        command.add_argument(
            "-v", "--verbose", action="store_true", help="show each step, with its time"
        )
    words = sys.argv[1:] if arguments is None else arguments
    known, unknown = parser.parse_known_args(_with_command(words, commands.choices))
    options = vars(known)
    if options["command"] == "build" and "level" not in options:
        options["level"] = _level_after_flags(options, unknown)
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    if options.get("level") == "group":
        del options["level"]
    elif options.get("level", "participant") != "participant":
        parser.error(f"the level must be 'group' or 'participant', not {options['level']!r}")
    return options


def _with_command(words: list[str], commands: Collection[str]) -> list[str]:
    """Put "build" before a BIDS App's arguments, BIDS OUT LEVEL, which name no command."""
    first = next((word for word in words if not word.startswith("-")), None)
    is_bids_app = first not in commands and any(word in _LEVELS for word in words[2:])
    return ["build", *words] if is_bids_app else words


def _level_after_flags(options: dict[str, Any], unknown: list[str]) -> str:
    """Take the level from where argparse leaves it: among `unknown`, or at the end of a list."""
    if unknown and unknown[0] in _LEVELS:
        return unknown.pop(0)
    source = Path(options["source"])
    for values in options.values() if source.is_dir() else ():
        last = values[-1] if isinstance(values, list) and values[1:] else None
        if last in ("group", "participant") and not (source / f"sub-{last}").exists():
            return str(values.pop())
    return "group"


def _demo(command: _Parser) -> None:
    command.add_argument("out", metavar="OUT", help="the atlas folder to write")
    command.add_argument(
        "--study", metavar="KIND", help="only write a study: patients, visits, sites or norms"
    )


def _build(command: _Parser) -> None:
    _check(command)
    command.add_argument("out", metavar="OUT", help="the atlas folder to write")
    command.add_argument(
        "level",
        nargs="?",
        metavar="LEVEL",
        help="group (the default), or participant for only each scan's own work",
    )
    command.add_argument("--name", metavar="LABEL", help="the template's name (default: group)")
    _gradients(command)
    command.add_argument(
        "--export",
        nargs="+",
        action="extend",
        metavar="KIND",
        help="dipy, mif, templateflow, fsl or dtitk",
    )
    command.add_argument("--start", metavar="ATLAS", help="an atlas or SH image to start from")
    command.add_argument(
        "--grid",
        metavar="IMAGE",
        help="take this image's grid; with --voxel-size, its field of view",
    )
    command.add_argument(
        "--pose",
        metavar="IMAGE",
        help="only rotate and shift the template onto this brain; to warp it, see measure",
    )
    _responses(command)
    _study(command)


def _check(command: _Parser) -> None:
    command.add_argument("source", metavar="INPUT", help=_COHORT)
    _recipe(command)
    _model_and_config(command)
    _sh_basis(command)
    command.add_argument("--voxel-size", type=float, metavar="MM", help="default: from the scans")
    command.add_argument(
        "--subset", type=int, metavar="N", help="average N subjects, then register everyone"
    )
    _selection(command)
    _faults(command)


def _add(command: _Parser) -> None:
    command.add_argument(
        "atlas", metavar="TARGET", help="an atlas, a reference, or one image of FODs, tensors or FA"
    )
    command.add_argument("source", metavar="INPUT", help=_COHORT)
    command.add_argument("out", metavar="OUT", help="the folder for the new scans")
    _settings(command, "outputs.unoriented=true")
    _responses(command)
    _selection(command)
    _faults(command)
    _study(command)


def _reference(command: _Parser) -> None:
    command.add_argument("atlas", metavar="ATLAS", help="a finished atlas, which stays as it is")
    command.add_argument("out", metavar="OUT", help="the folder to publish")
    command.add_argument(
        "--where", nargs="+", action="extend", metavar="COLUMN=VALUE",
        help="the subjects to make the norms from, such as group=control (default: all)",
    )  # fmt: skip


def _compare(command: _Parser) -> None:
    command.add_argument(
        "reference", metavar="REFERENCE", help="a folder from `dwiatlas reference`"
    )
    command.add_argument("source", metavar="INPUT", help=_COHORT)
    command.add_argument("out", metavar="OUT", help="the folder for the z maps and the findings")
    _selection(command)
    _faults(command)
    _skip_failed(command)
    _running(command)


def _measure(command: _Parser) -> None:
    command.add_argument("atlas", metavar="ATLAS", help="a finished atlas, which stays as it is")
    command.add_argument("out", metavar="OUT", help="the folder for the warps and regions.tsv")
    command.add_argument(
        "--standard", metavar="IMAGE", help="a T1, T2 or FA brain without its skull, such as MNI152"
    )
    command.add_argument(
        "--labels", metavar="IMAGE", help="regions in the standard's space, or else the template's"
    )
    command.add_argument(
        "--tracts", nargs="+", action="extend", metavar="FILE",
        help="streamlines (.tck, .trk, .trx) or probability maps, in the same space; may overlap",
    )  # fmt: skip
    command.add_argument(
        "--names", metavar="FILE", help="their look-up table: BIDS's, FreeSurfer's, MRIcron's..."
    )
    command.add_argument(
        "--labels-in-template", action="store_true",
        help="declare that the regions were made for this template, and not for a standard brain",
    )  # fmt: skip
    command.add_argument(
        "--sides", choices=["swap", "keep"],
        help="what to do with names that say left for a region on the right, or the reverse",
    )  # fmt: skip
    command.add_argument(
        "--map", dest="maps", action="append", metavar="NAME=PATTERN",
        help="also measure a map in each scan's own space, such as 'ndi=noddi/{scan}_ndi.nii.gz'",
    )  # fmt: skip
    _settings(command, "scalar.field_sigma=1")
    _running(command)


def _stratify(command: _Parser) -> None:
    command.add_argument("atlas", metavar="ATLAS", help="a finished atlas, which stays as it is")
    command.add_argument("out", metavar="OUT", help="the folder for the templates")
    command.add_argument("--by", required=True, metavar="COLUMN", help="such as age or group")
    command.add_argument(
        "--at", nargs="+", action="extend", metavar="VALUE",
        help="the values to make templates of (default: every category, or a few numbers)",
    )  # fmt: skip
    command.add_argument(
        "--width", type=float, metavar="SD",
        help="of the Gaussian around each number, in the column's units (default: from the data)",
    )  # fmt: skip
    command.add_argument(
        "--covariates", metavar="TABLE", help="a CSV, a TSV or a BIDS folder (default: the atlas's)"
    )
    kind = command.add_mutually_exclusive_group()
    kind.add_argument("--categorical", action="store_true", help="the numbers are codes of groups")
    kind.add_argument(
        "--continuous", dest="categorical", action="store_false", help="they are a quantity"
    )
    _running(command)


def _harmonise(command: _Parser) -> None:
    command.add_argument("atlas", metavar="ATLAS", help="a finished atlas, which stays as it is")
    command.add_argument("out", metavar="OUT", help="the folder for the harmonised atlas")
    command.add_argument(
        "--by", metavar="COLUMN", help="names each scan's site (default: site, or the sidecars)"
    )
    command.add_argument(
        "--keep", nargs="+", action="extend", metavar="COLUMN",
        help="the covariates whose effects must stay (default: group, age and sex)",
    )  # fmt: skip
    _running(command)


def _fit(command: _Parser) -> None:
    command.add_argument("dwi", metavar="DWI", help="a series, as NIfTI or .mif")
    command.add_argument("out", metavar="OUT", help="the folder for the mask, responses and SH")
    command.add_argument("--mask", metavar="FILE", help="the voxels to fit (default: the brain)")
    command.add_argument(
        "--gradients", metavar="FILE", help="its .b or .bvec (default: the files beside it)"
    )
    _model_and_config(command)
    _responses(command)
    _preset(command)
    _settings(command, "recon.order=6")
    _faults(command)


def _register(command: _Parser) -> None:
    command.add_argument("moving", metavar="MOVING")
    command.add_argument("fixed", metavar="FIXED")
    command.add_argument("out", metavar="OUT", help="the folder for the warps and the warped image")
    _recipe(command)
    command.add_argument("--moving-mask", metavar="FILE")
    command.add_argument("--fixed-mask", metavar="FILE")
    for role in ("moving", "fixed"):
        command.add_argument(f"--{role}-lesion", metavar="FILE", help="a mask of what to leave out")
    command.add_argument(
        "--type", dest="image_type", choices=["dwi", "sh", "scalar"],
        help="what an image without gradient files beside it holds: SH, or one volume such as a T1",
    )  # fmt: skip
    _sh_basis(command)
    _faults(command)


def _apply(command: _Parser) -> None:
    command.add_argument("image", metavar="IMAGE", help="an image, or a .tck or .trk")
    command.add_argument(
        "warp", metavar="WARP",
        help="a warp or an affine, of MRtrix3 or ANTs; for tracks, the opposite one",
    )  # fmt: skip
    command.add_argument("out_file", metavar="OUTFILE")
    command.add_argument(
        "--type", dest="image_type", required=True,
        choices=["sh", "dwi", "tensor", "scalar", "label", "tracks"],
    )  # fmt: skip
    command.add_argument("--inverse", action="store_true", help="go the other way through WARP")
    command.add_argument(
        "--then", action="append", metavar="TRANSFORM",
        help="the next warp or affine on the way; may be repeated, and all are resampled once",
    )  # fmt: skip
    command.add_argument(
        "--then-inverse", dest="then", action="append", type=lambda path: (path, True),
        metavar="TRANSFORM", help="the same, but go the other way through it",
    )  # fmt: skip
    command.add_argument(
        "--reference", metavar="IMAGE", help="the output's grid (default: the last warp's)"
    )
    command.add_argument(
        "--matrix-format", choices=["mrtrix", "flirt"],
        help="whose an affine is, if its file holds only numbers",
    )  # fmt: skip
    command.add_argument(
        "--no-direction-check", dest="check_direction", action="store_false",
        help="use the transforms as given, though their direction or order seems wrong",
    )  # fmt: skip
    command.add_argument(
        "--no-reorient", dest="reorient", action="store_false", help="do not reorient SH or tensors"
    )
    command.add_argument(
        "--modulate", action="store_true", help="keep the total of fibre density, or of a scalar"
    )
    command.add_argument("--tensor-layout", metavar="NAME", help="mrtrix (the default) or fsl")
    _sh_basis(command)
    _gradients(command)
    _settings(command, "resample.interpolation=cubic")
    _faults(command)


def _sh_basis(command: _Parser) -> None:
    command.add_argument(
        "--sh-basis", metavar="NAME",
        help="mrtrix (the default), descoteaux07, descoteaux07-legacy or tournier07-legacy",
    )  # fmt: skip


def _faults(command: _Parser) -> None:
    command.add_argument(
        "--correct-axes", action="store_true", help="mend mirrored or swapped gradient axes"
    )
    command.add_argument(
        "--keep-flagged",
        action="store_true",
        help="use scans with a fault, whose results are wrong",
    )


def _recipe(command: _Parser) -> None:
    command.add_argument(
        "--method", help="sh, features, fbf, dsi, scalar or fa (default: the best for the data)"
    )
    _preset(command)
    _settings(command, "demons.field_sigma=1")


def _preset(command: _Parser) -> None:
    command.add_argument(
        "--preset",
        metavar="NAME",
        help="default, fast, rigid, affine, geng2011, features-paper, fbf-paper or dsi-paper",
    )


def _model_and_config(command: _Parser) -> None:
    command.add_argument("--model", help="csd (the default), qball or csa")
    command.add_argument("--config", metavar="FILE.toml", help="settings, such as an atlas's own")


def _responses(command: _Parser) -> None:
    command.add_argument(
        "--responses", nargs="+", metavar="PATH",
        help="frozen responses: an atlas folder, or MRtrix3's files of WM, [GM,] CSF",
    )  # fmt: skip


def _settings(command: _Parser, example: str) -> None:
    command.add_argument(
        "--set", dest="settings", action="append", metavar="KEY=VALUE",
        help=f"change one setting, such as {example}; may be repeated",
    )  # fmt: skip


def _gradients(command: _Parser) -> None:
    command.add_argument(
        "--gradients", metavar="FILE", help="a .b or .bvec: the table of a DWI that is written"
    )


def _selection(command: _Parser) -> None:
    command.add_argument(
        "--covariates", metavar="FILE",
        help="a table of group, age and so on, or a BIDS folder (default: participants.tsv)",
    )  # fmt: skip
    command.add_argument(
        "--map", dest="maps", action="append", metavar="NAME=PATTERN",
        help="carry another tool's map along, such as 'ndi=derivatives/noddi/{scan}_ndi.nii.gz'",
    )  # fmt: skip
    command.add_argument(
        "--participant-label", "--participant_label", nargs="+", action="extend", metavar="LABEL",
        help="use only these subjects",
    )  # fmt: skip
    command.add_argument(
        "--select", nargs="+", action="extend", metavar="ENTITY",
        help="use only the series with these BIDS entities, such as acq-hi or ses-pre",
    )  # fmt: skip
    command.add_argument(
        "--exclude", nargs="+", action="extend", metavar="NAME",
        help="leave out these subjects or scans, such as 03 or sub-05_ses-2",
    )  # fmt: skip


def _study(command: _Parser) -> None:
    command.add_argument(
        "--fixels", action="store_true", help="also each scan's fibre density and cross-section"
    )
    _skip_failed(command)
    _running(command)


def _skip_failed(command: _Parser) -> None:
    command.add_argument(
        "--skip-failed", action="store_true", help="go on without scans that fail, and name them"
    )


def _running(command: _Parser) -> None:
    command.add_argument("--work-dir", metavar="DIR", help="for cached steps (default: OUT.work)")
    command.add_argument("--mem-gb", type=float, metavar="GB", help="default: 90%% of the allotted")
    command.add_argument("--engine", help="nipype (the default) or pydra")
    command.add_argument(
        "--plugin", help="MultiProc (the default), SLURM, SLURMGraph, SGE, PBS, LSF..."
    )
    command.add_argument(
        "--plugin-args", action="append", metavar="KEY=VALUE",
        help="such as sbatch_args='-p short'; may be repeated, or be a JSON object",
    )  # fmt: skip
