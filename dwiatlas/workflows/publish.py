"""Putting a finished study's files in the user's atlas folder."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from dwiatlas.atlas.frame import Frame
from dwiatlas.atlas.losses import Update
from dwiatlas.atlas.ownership import require_ours
from dwiatlas.atlas.publish import publish
from dwiatlas.atlas.rerun import Rerun
from dwiatlas.errors import InputError
from dwiatlas.io.locks import locked
from dwiatlas.nodes.factory import NodeFactory
from dwiatlas.nodes.node import StageNode
from dwiatlas.nodes.results import recorded_digests
from dwiatlas.stages.step import Outputs, step
from dwiatlas.workflows.study import Study


def publish_files(
    files: Sequence[str],
    folder: Path,
    command: str,
    edits: Mapping[str, Callable[[Path], None]] = {},
    update: Update | None = None,
) -> None:
    """Publish the files of a graph, as `atlas.publish.publish` describes.

    The caller must hold the folder's lock.
    """
    ignored = {".bidsignore": partial(_keep_lines, folder / ".bidsignore")}
    publish(files, folder, command, recorded_digests(files), {**edits, **ignored}, update)


def publish_node(nodes: NodeFactory, study: Study, rerun: Rerun) -> StageNode:
    """Make the node that publishes an embedded graph's `files`, after checking that it may."""
    out_dir, command = rerun.folder, "build" if isinstance(study.target, Frame) else "add"
    if study.atlas_folder and out_dir.is_relative_to(study.atlas_folder):
        raise InputError(f"{out_dir}: it lies in the atlas, which stays as it is; choose another")
    scan_files = [file for scan in study.scans for file in scan.files]
    require_ours(out_dir, command, [*study.target.files, *study.responses, *scan_files])
    update = rerun.checked_update(study.settings)
    node = nodes(_publish_atlas, "publish", cost="warp", times=len(study.scans))
    node.inputs.trait_set(out_dir=str(out_dir), command=command, update=update)
    node.overwrite = True  # The cache cannot know what has become of the folder.
    return node


@step("out_dir")
def _publish_atlas(files: Sequence[str], out_dir: str, command: str, update: Update) -> Outputs:
    with locked(folder := Path(out_dir)):
        require_ours(folder, command, ())
        publish_files(files, folder, command, update=update)
    return {"out_dir": out_dir}


def _keep_lines(earlier: Path, new: Path) -> None:
    """Keep the lines by which a user lists their own files in an atlas's `.bidsignore`."""
    ours = new.read_bytes().splitlines()
    theirs = earlier.read_bytes().splitlines() if earlier.is_file() else []
    new.write_bytes(b"\n".join([*ours, *(line for line in theirs if line not in ours), b""]))
