"""Putting `DiFusion` into a workflow that QSIPrep has built."""

import re
import sys
from collections.abc import Iterator
from typing import Any

from nipype.pipeline import engine as pe

from pydra_difusion.interfaces.nodes import DiFusion
from pydra_difusion.report.methods import COMPLEX
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.messages import log

_HINT = "Build it with --denoise-method dwidenoise"
_KNOWN_INPUTS = ("in_file", "bval_file", "bvec_file", "phase_file", "mask", "grad_file")
#: The nodes that may follow the denoiser, and the keys that their sentences cite.
_LATER_STEPS = {"degibbser": ("@mrdegibbs", "@pfgibbs"), "biascorr": ("@n4",)}


def use_in_qsiprep(workflow: pe.Workflow, **inputs: object) -> int:
    """Replace each denoiser in `workflow`, at any depth, and correct the methods text.

    Parameters
    ----------
    workflow : Workflow
        Built for any denoiser. With ``patch2self``, QSIPrep leaves the phase unused.
    **inputs
        Those of `DiFusion`. The b0 threshold is QSIPrep's, and ``use_gpu`` follows its
        ``--gpu all`` or ``--gpu none``, unless they set another.

    Returns
    -------
    int
        How many nodes were replaced.

    Examples
    --------
    >>> use_in_qsiprep(pe.Workflow("empty"))
    Traceback (most recent call last):
    pydra_difusion.support.errors.InputError: empty: has no denoiser to replace. ...
    """
    workflows = list(_workflows(workflow))
    nodes = [(parent, node) for parent in workflows for node in _children(parent, pe.Node)]
    found = [
        (parent, node)
        for parent, node in nodes
        if node.name == "denoiser" and not isinstance(node.interface, DiFusion)
    ]
    if not found:
        raise InputError(workflow.name, "has no denoiser to replace", _HINT)
    for parent, node in found:
        _require_known_ports(parent, node)
    inputs = _qsiprep_options(DiFusion(**inputs)) | inputs
    rewrites = {}
    for parent, node in found:
        theirs = _qsiprep_text(parent, workflows)
        ours = _replace(parent, node, DiFusion(**inputs))
        if theirs:
            rewrites[theirs] = ours + _text_of_later_steps(parent, theirs)
        else:
            log.warning(
                "%s: the methods text for denoising was not found, so it was not updated. The "
                "images are not affected. Correct the text by hand.",
                parent.name,
            )
    for each in workflows:
        _rewrite(each, rewrites)
    method = DiFusion(**inputs).settings.method
    for _, node in nodes:  # the summary at the top of QSIPrep's report
        if "denoise_method" in node.inputs.trait_names():
            node.inputs.denoise_method = f"pydra-difusion ({method})"
    return len(found)


def _graph(workflow: pe.Workflow) -> Any:
    """Nipype has no public way to list connections. NiWorkflows reads this attribute too."""
    return workflow._graph


def _children(workflow: pe.Workflow, kind: type) -> list:
    return [child for child in _graph(workflow).nodes if isinstance(child, kind)]


def _workflows(workflow: pe.Workflow) -> Iterator[pe.Workflow]:
    """Yield `workflow`, and those in it at any depth."""
    yield workflow
    for child in _children(workflow, pe.Workflow):
        yield from _workflows(child)


def _incoming(parent: pe.Workflow, node: pe.Node) -> dict[str, tuple[pe.Node, str]]:
    """Map each connected input of `node` to the node and the output that feed it."""
    edges = _graph(parent).in_edges(node, data="connect")
    return {port: (source, output) for source, _, links in edges for output, port in links}


def _outgoing(parent: pe.Workflow, node: pe.Node) -> list[tuple[str, pe.Node, str]]:
    """List each output of `node` that is read, with the node and the input that read it."""
    edges = _graph(parent).out_edges(node, data="connect")
    return [(output, target, port) for _, target, links in edges for output, port in links]


def _require_known_ports(parent: pe.Workflow, node: pe.Node) -> None:
    fed = _incoming(parent, node)
    read = {str(output) for output, *_ in _outgoing(parent, node)}
    unknown = (fed.keys() - _KNOWN_INPUTS) | read.difference(DiFusion.output_spec().trait_names())
    if unknown:
        cause = f"has a denoiser with ports that Di-Fusion lacks ({', '.join(sorted(unknown))})"
        raise InputError(parent.name, cause, _HINT)
    if "in_file" not in fed or not parent.get_node("inputnode"):
        raise InputError(parent.name, "is not QSIPrep's denoising workflow", _HINT)


def _qsiprep_options(ours: DiFusion) -> dict[str, object]:
    """Return QSIPrep's b0 threshold, unless a settings file has chosen one, and its ``--gpu``."""
    inputs: dict[str, object] = {}
    if config := sys.modules.get("qsiprep.config"):
        theirs = config.workflow
        if theirs.b0_threshold is not None and ours.config.settings.b0_threshold == B0_THRESHOLD:
            inputs["b0_threshold"] = theirs.b0_threshold
        if {"all", "none"} & set(theirs.gpu or ()):  # a list of its own tasks says nothing of ours
            inputs["use_gpu"] = "none" not in theirs.gpu
    return inputs


def _replace(parent: pe.Workflow, old: pe.Node, interface: DiFusion) -> str:
    """Put a node for `interface` in the place of `old`, and return its methods text."""
    inputnode = parent.get_node("inputnode")
    has_phase = any(output == "dwi_phase_file" for output, *_ in _outgoing(parent, inputnode))
    sink = parent.get_node(f"ds_report_{parent.name}_denoising")
    memory = DiFusion.memory_gb(sink.inputs.source_file[0] if sink else None, has_phase)
    new = pe.Node(interface, name=old.name, n_procs=old.n_procs, mem_gb=memory)
    new.config = old.config
    new.plugin_args = old.plugin_args

    fed = {port: (inputnode, port) for port in ("bval_file", "bvec_file")} | _incoming(parent, old)
    read = _outgoing(parent, old)
    parent.remove_nodes([old])
    # The gradients come from the bval and bvec, so a table that was made for `old` alone goes too.
    if (table := fed.pop("grad_file", None)) and not _outgoing(parent, table[0]):
        parent.remove_nodes([table[0]])
    for link in read:
        parent.connect(new, *link)
    for port, (source, output) in fed.items():
        parent.connect(source, output, new, port)
    return interface.methods_text + (f"{COMPLEX} " if has_phase else "")


def _qsiprep_text(parent: pe.Workflow, workflows: list[pe.Workflow]) -> str:
    """Find a denoising workflow's methods text, which QSIPrep moves to the workflow around it."""
    around = (each for each in workflows if parent in _children(each, pe.Workflow))
    texts = [getattr(each, "denoising_desc", None) for each in around]
    return next(filter(None, [getattr(parent, "__desc__", None), *texts]), "").strip()


def _rewrite(workflow: pe.Workflow, rewrites: dict[str, str]) -> None:
    """QSIPrep copies each text into the section of every output that its series is part of."""
    for attribute in ("__desc__", "denoising_desc"):
        if text := getattr(workflow, attribute, None):
            for theirs, ours in rewrites.items():
                text = text.replace(theirs, ours.strip())
            for ours in rewrites.values():  # series that had other windows now share one text
                before, first, after = text.partition(ours.strip())
                text = before + first + after.replace(ours.strip(), "")
            setattr(workflow, attribute, text)


def _text_of_later_steps(parent: pe.Workflow, theirs: str) -> str:
    """Return QSIPrep's sentences on the steps that the graph has after the denoiser."""
    keys = [key for name, cited in _LATER_STEPS.items() if parent.get_node(name) for key in cited]
    sentences = re.split(r"(?<=\. )(?=[A-Z])", theirs)
    for index, sentence in enumerate(sentences):
        if any(key in sentence for key in keys):
            return re.sub(r"^After [^,]+, ", "After denoising, ", "".join(sentences[index:]))
    if keys:
        log.warning(
            "%s: the methods text no longer describes the steps after denoising. The images are "
            "not affected. Add those steps by hand.",
            parent.name,
        )
    return ""
