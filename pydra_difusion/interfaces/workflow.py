"""A denoising workflow in the NiPreps manner."""

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline import engine as pe

from pydra_difusion.interfaces.nodes import DiFusion
from pydra_difusion.support.files import PathLike

_INPUTS = {
    "dwi_file": "in_file",
    "bval_file": "bval_file",
    "bvec_file": "bvec_file",
    "mask_file": "mask",
    "phase_file": "phase_file",
    "imaginary_file": "imaginary_file",
    "metadata_file": "metadata_file",
    "noise_in": "noise_in",
}
_OUTPUTS = {
    "out_file": "dwi_file",
    "out_bval": "bval_file",
    "out_bvec": "bvec_file",
    "noise_image": "noise_image",
    "nmse_text": "confounds",
    "out_report": "report",
    "sidecar": "sidecar",
    "residual_image": "residual_image",
    "error_image": "error_image",
    "draw_files": "draw_files",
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
    **inputs: object,
) -> pe.Workflow:
    """Denoise one series.

    Parameters
    ----------
    omp_nthreads : int
        Threads for the denoiser.
    dwi_file : path, optional
        The series, if it is known by now. It sizes the node's memory.
    name : str
        The workflow's name.
    **inputs
        Those of `DiFusion`.

    Returns
    -------
    Workflow
        Its ``inputnode`` takes dwi_file, and optionally bval_file, bvec_file, mask_file,
        phase_file, imaginary_file, metadata_file and noise_in. Its ``outputnode`` gives dwi_file,
        bval_file, bvec_file, noise_image, confounds, report and sidecar, and if they are asked for
        residual_image, error_image and draw_files.

    Examples
    --------
    >>> init_difusion_wf(dwi_file="dwi.nii.gz", preset="fast").list_node_names()
    ['denoiser', 'inputnode', 'outputnode']
    """
    inputnode = pe.Node(IdentityInterface(list(_INPUTS), mandatory_inputs=False), name="inputnode")
    outputnode = pe.Node(IdentityInterface(list(_OUTPUTS.values())), name="outputnode")
    has_phase = "phase_file" in inputs or "imaginary_file" in inputs
    denoiser = pe.Node(
        DiFusion(**inputs),
        name="denoiser",
        n_procs=omp_nthreads,
        mem_gb=DiFusion.memory_gb(
            dwi_file, has_phase, bool(inputs.get("error") or inputs.get("draws"))
        ),
    )
    if dwi_file:
        inputnode.inputs.dwi_file = str(dwi_file)
    for field, port in _INPUTS.items():  # else the connection would replace it with nothing
        if port in inputs and not (dwi_file and field == "dwi_file"):
            setattr(inputnode.inputs, field, inputs[port])
    workflow = DescribedWorkflow(name=name)
    workflow.connect(
        [
            (inputnode, denoiser, list(_INPUTS.items())),
            (denoiser, outputnode, list(_OUTPUTS.items())),
        ]
    )
    workflow.__desc__ = denoiser.interface.methods_text
    return workflow
