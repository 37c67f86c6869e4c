"""An atlas's graph inside a lab's own workflow, run by stock Nipype."""

from pathlib import Path

from nipype import Function, Node, Workflow
from study import QUICK, bytes_of

from dwiatlas.workflows import load_settings, outputs

OUTPUTS = *outputs.OUTPUTS, "out_dir"


def quick(**more):
    return load_settings(overrides=QUICK | {key.replace("__", "."): v for key, v in more.items()})


def _receive(**received):
    return received


def run_embedded(atlas, folder, upstream=(), plugin="Linear"):
    """What a downstream node receives. `upstream` are (node, output, field of inputnode)."""
    lab = Workflow("lab", base_dir=folder)
    lab.config["execution"] = {"poll_sleep_duration": 0.01, "create_report": False}
    # Left alone, crash files go to the folder in which Nipype was imported.
    lab.config["execution"]["crashdump_dir"] = str(folder)
    receiver = Node(Function(list(OUTPUTS), "outputs", _receive), "receiver", overwrite=True)
    lab.connect([(atlas, receiver, [(f"outputnode.{field}", field) for field in OUTPUTS])])
    for node, output, field in upstream:
        lab.connect(node, output, atlas, f"inputnode.{field}")
    graph = lab.run(plugin, {"n_procs": 2, "mp_context": "forkserver"})
    return next(node for node in graph if node.name == "receiver").result.outputs.outputs


def atlas_files(received):
    """By their places in an atlas folder."""
    return {Path(file.partition("derivatives/")[2]): bytes_of(file) for file in received["files"]}
