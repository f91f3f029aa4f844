"""Putting `DiFusion` into a workflow that QSIPrep has built."""

import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from nipype.pipeline import engine as pe

from pydra_difusion.interfaces.nodes import DiFusion
from pydra_difusion.report.methods import COMPLEX
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.messages import log

_HINT = "Build it with --denoise-method dwidenoise"
_KNOWN_INPUTS = ("in_file", "bval_file", "bvec_file", "phase_file", "mask")
#: The nodes that may follow the denoiser, and the keys that their sentences cite.
_LATER_STEPS = {"degibbser": ("@mrdegibbs", "@pfgibbs"), "biascorr": ("@n4",)}


class _Link(NamedTuple):
    """A connection, in the order of ``Workflow.connect``'s arguments."""

    source: pe.Node
    output: str
    target: pe.Node
    port: str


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
    inputs = _qsiprep_b0_threshold(DiFusion(**inputs)) | _qsiprep_use_gpu() | inputs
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


def _links(parent: pe.Workflow, node: pe.Node) -> list[_Link]:
    """List the connections into and out of `node`."""
    return [
        _Link(source, output, target, port)
        for source, target, edge in _graph(parent).edges(data=True)
        if node in (source, target)
        for output, port in edge["connect"]
    ]


def _require_known_ports(parent: pe.Workflow, node: pe.Node) -> None:
    links = _links(parent, node)
    fed = {link.port for link in links if link.target is node}
    read = {str(link.output) for link in links if link.source is node}
    unknown = (fed - {*_KNOWN_INPUTS, "grad_file"}) | (
        read - set(DiFusion.output_spec().trait_names())
    )
    if unknown:
        cause = f"has a denoiser with ports that Di-Fusion lacks ({', '.join(sorted(unknown))})"
        raise InputError(parent.name, cause, _HINT)
    if "in_file" not in fed or not parent.get_node("inputnode"):
        raise InputError(parent.name, "is not QSIPrep's denoising workflow", _HINT)


def _qsiprep_b0_threshold(ours: DiFusion) -> dict[str, object]:
    """Return QSIPrep's b0 threshold as an input, unless a settings file has chosen one."""
    config = sys.modules.get("qsiprep.config")
    theirs = config.workflow.b0_threshold if config else None
    if theirs is None or ours.config.settings.b0_threshold != B0_THRESHOLD:
        return {}
    return {"b0_threshold": theirs}


def _qsiprep_use_gpu() -> dict[str, object]:
    """Return QSIPrep's ``--gpu`` as an input. A list of its own tasks says nothing of ours."""
    config = sys.modules.get("qsiprep.config")
    tasks = (config.workflow.gpu if config else None) or ()
    return {"use_gpu": "none" not in tasks} if {"all", "none"} & set(tasks) else {}


def _replace(parent: pe.Workflow, old: pe.Node, interface: DiFusion) -> str:
    """Put a node for `interface` in the place of `old`, and return its methods text."""
    links = _links(parent, old)
    inputnode = parent.get_node("inputnode")
    has_phase = any(link.output == "dwi_phase_file" for link in _links(parent, inputnode))
    sink = parent.get_node(f"ds_report_{parent.name}_denoising")
    memory = DiFusion.memory_gb(sink.inputs.source_file[0] if sink else None, has_phase)
    new = pe.Node(interface, name=old.name, n_procs=old.n_procs, mem_gb=memory)
    new.config = old.config
    new.plugin_args = old.plugin_args

    # The gradients come from the bval and bvec, so a table that was made for `old` alone goes too.
    tables = [link.source for link in links if link.target is old and link.port == "grad_file"]
    parent.remove_nodes([old, *(t for t in tables if _graph(parent).out_degree(t) == 1)])
    fed = {port: (inputnode, port) for port in ("bval_file", "bvec_file")}
    for link in links:
        if link.source is old:
            parent.connect(new, link.output, link.target, link.port)
        elif link.port in _KNOWN_INPUTS:
            fed[link.port] = link.source, link.output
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
