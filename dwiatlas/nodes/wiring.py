"""Shorthand for wiring graphs."""

from collections.abc import Iterable, Sequence

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

Connection = str | tuple[str, str]
"""A field of the same name at both ends, or a source's output and a target's input."""


def new_workflow(name: str) -> Workflow:
    """Make a workflow with options for when it is run on its own. Our nodes need none of them."""
    workflow = Workflow(name)
    workflow.config["execution"] = {
        "remove_unnecessary_outputs": False,
        "poll_sleep_duration": 0.1,  # At Nipype's 2 s, waiting takes longer than a small study.
        "create_report": False,  # Its time grows with the square of the number of nodes.
    }
    return workflow


def identity_node(name: str, *fields: str) -> Node:
    """Make an `inputnode` or an `outputnode` with these fields, none of which need be set."""
    return Node(IdentityInterface(fields=list(fields), mandatory_inputs=False), name)


def connect(
    workflow: Workflow,
    links: Iterable[tuple[Node | Workflow, Node | Workflow, Sequence[Connection]]],
) -> None:
    """Connect nodes as `Workflow.connect` does, with two abbreviations.

    A field that has one name at both ends is named once. And a workflow is connected like a node,
    by the fields of its `inputnode` and its `outputnode`.
    """
    written_out = []
    for source, target, connections in links:
        out = "outputnode." if isinstance(source, Workflow) else ""
        into = "inputnode." if isinstance(target, Workflow) else ""
        pairs = [(out + output, into + field) for output, field in map(both_ends, connections)]
        written_out.append((source, target, pairs))
    # One at a time, since Nipype would take a second link between two nodes for a repeat.
    for link in written_out:
        if link[2]:
            workflow.connect([link])


def both_ends(connection: Connection) -> tuple[str, str]:
    """Return a connection's output and input."""
    return (connection, connection) if isinstance(connection, str) else connection
