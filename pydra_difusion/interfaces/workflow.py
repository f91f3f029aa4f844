"""A denoising workflow in the NiPreps manner."""

from typing import Any

import attrs
from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline import engine as pe

from pydra_difusion.files import PathLike
from pydra_difusion.interfaces.nodes import DiFusion
from pydra_difusion.report.methods import denoising_methods

_INPUTS = {
    "dwi_file": "in_file",
    "bval_file": "bval_file",
    "bvec_file": "bvec_file",
    "mask_file": "mask",
}
_OUTPUTS = {
    "out_file": "dwi_file",
    "noise_image": "noise_image",
    "nmse_text": "confounds",
    "out_report": "report",
    "sidecar": "sidecar",
}


class DescribedWorkflow(pe.Workflow):
    """A workflow with a methods text, which NiWorkflows' boilerplate collects."""

    __desc__ = ""

    def visit_desc(self) -> str:
        """The methods text."""
        return self.__desc__


def init_difusion_wf(
    *,
    omp_nthreads: int = 1,
    dwi_file: PathLike | None = None,
    name: str = "difusion_wf",
    **inputs: Any,
) -> pe.Workflow:
    """Denoise one series. `inputs` are those of `DiFusion`; `dwi_file`, if known, sizes the memory.

    ``inputnode`` takes dwi_file, and optionally bval_file, bvec_file and mask_file.
    ``outputnode`` gives dwi_file, noise_image, confounds, report and sidecar.
    """
    inputnode = pe.Node(IdentityInterface(list(_INPUTS), mandatory_inputs=False), name="inputnode")
    outputnode = pe.Node(IdentityInterface(list(_OUTPUTS.values())), name="outputnode")
    denoiser = pe.Node(
        DiFusion(**inputs),
        name="denoiser",
        n_procs=omp_nthreads,
        mem_gb=DiFusion.memory_gb(dwi_file),
    )
    if dwi_file:
        inputnode.inputs.dwi_file = str(dwi_file)
    workflow = DescribedWorkflow(name=name)
    workflow.connect(
        [
            (inputnode, denoiser, list(_INPUTS.items())),
            (denoiser, outputnode, list(_OUTPUTS.items())),
        ]
    )
    workflow.__desc__ = denoising_methods(attrs.asdict(denoiser.interface.config.settings))
    return workflow
