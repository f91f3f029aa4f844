"""Putting `DiFusion` into a workflow that QSIPrep has built."""

import re
from collections.abc import Iterator

from nipype.pipeline import engine as pe

from pydra_difusion.errors import refusal
from pydra_difusion.interfaces.nodes import DiFusion

_CURE = "Build it with --denoise-method patch2self"
_THEIR_SENTENCE = re.compile(
    r"DWI data were denoised with (Patch2Self.*?regression|Marchenko.*?voxels( \(chosen "
    r"automatically\))?)\. ",
    re.DOTALL,
)


def use_in_qsiprep(workflow: pe.Workflow, **inputs: object) -> int:
    """Replace each denoiser in `workflow`, at any depth, and correct the methods text.

    Parameters
    ----------
    workflow : Workflow
        Built for ``patch2self``, or for ``dwidenoise`` on magnitudes.
    **inputs
        Those of `DiFusion`.

    Returns
    -------
    int
        How many nodes were replaced.

    Examples
    --------
    >>> use_in_qsiprep(pe.Workflow("empty"))
    Traceback (most recent call last):
    pydra_difusion.errors.InputError: empty: has no denoiser to replace. ...
    """
    found = list(_denoisers(workflow))
    if not found:
        raise refusal(workflow.name, "has no denoiser to replace", _CURE)
    for parent, _ in found:
        if not _THEIR_SENTENCE.search(parent.__desc__ or "") or parent.get_node("gradient_table"):
            raise refusal(parent.name, "has a denoiser whose inputs Di-Fusion cannot take", _CURE)
    for parent, node in found:
        # The node itself stays, with its connections and the configuration that QSIPrep gave it.
        threads, node._interface = node.n_procs, DiFusion(**inputs)
        node.n_procs = threads
        sink = parent.get_node(f"ds_report_{parent.name}_denoising")
        node._mem_gb = DiFusion.memory_gb(sink.inputs.source_file[0] if sink else None)
        connected = {
            port
            for *_, edge in parent._graph.in_edges(node, data=True)
            for _, port in edge["connect"]
        }
        for port in sorted({"bval_file", "bvec_file"} - connected):
            parent.connect(parent.get_node("inputnode"), port, node, port)
        text = _THEIR_SENTENCE.sub(node.interface.methods_text, parent.__desc__)
        parent.__desc__ = re.sub("After (Patch2Self|MP-PCA), ", "After denoising, ", text)
    return len(found)


def _denoisers(workflow: pe.Workflow) -> Iterator[tuple[pe.Workflow, pe.Node]]:
    for node in workflow._graph.nodes:
        if isinstance(node, pe.Workflow):
            yield from _denoisers(node)
        elif node.name == "denoiser" and not isinstance(node.interface, DiFusion):
            yield workflow, node
