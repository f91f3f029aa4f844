"""Putting `DiFusion` into a workflow that QSIPrep has built."""

import re
from collections.abc import Iterator
from typing import Any

import attrs
from nipype.pipeline import engine as pe

from pydra_difusion.errors import refusal
from pydra_difusion.interfaces.nodes import DiFusion
from pydra_difusion.report.methods import denoising_methods

_CURE = "Build it with --denoise-method patch2self"
_THEIR_SENTENCE = re.compile(
    r"DWI data were denoised with (Patch2Self.*?regression|Marchenko.*?voxels( \(chosen "
    r"automatically\))?)\. ",
    re.DOTALL,
)


def use_in_qsiprep(workflow: pe.Workflow, **inputs: Any) -> int:
    """Replace each denoiser in `workflow`, at any depth, and correct the methods text.

    The workflow must have been built for ``patch2self``, or for ``dwidenoise`` on magnitudes.
    `inputs` are those of `DiFusion`. Returns how many nodes were replaced.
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
        text = _THEIR_SENTENCE.sub(
            denoising_methods(attrs.asdict(node.interface.config.settings)), parent.__desc__
        )
        parent.__desc__ = re.sub("After (Patch2Self|MP-PCA), ", "After denoising, ", text)
    return len(found)


def _denoisers(workflow: pe.Workflow) -> Iterator[tuple[Any, Any]]:
    for node in workflow._graph.nodes:
        if isinstance(node, pe.Workflow):
            yield from _denoisers(node)
        elif node.name == "denoiser" and not isinstance(node.interface, DiFusion):
            yield workflow, node
