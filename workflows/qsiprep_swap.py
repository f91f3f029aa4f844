"""Di-Fusion inside QSIPrep's own denoising workflow. Run it where QSIPrep is installed.

    python qsiprep_swap.py BIDS/sub-01/dwi/sub-01_dwi.nii.gz BVAL BVEC OUT_DIR [--phase PHASE]

`use_in_qsiprep` works the same on the whole workflow that ``init_qsiprep_wf`` returns.
"""

import argparse
from pathlib import Path
from typing import Any

import nibabel as nib
from qsiprep import config
from qsiprep.workflows.dwi.merge import init_dwi_denoising_wf

from pydra_difusion.interfaces import use_in_qsiprep


def qsiprep_workflow(
    dwi: Path,
    out: Path,
    method: str = "dwidenoise",
    unringing: str = "none",
    threads: int = 2,
    use_phase: bool = False,
) -> Any:
    """QSIPrep's workflow as QSIPrep builds it. Unringing is off, since it needs MRtrix3."""
    config.workflow.denoise_method = method
    config.workflow.dwidenoise_window = "auto"
    config.workflow.unringing_method = unringing
    config.workflow.no_b0_harmonization = True
    config.workflow.b0_threshold = 100
    config.nipype.omp_nthreads = threads
    config.execution.output_dir = out
    shape = nib.load(dwi).shape
    return init_dwi_denoising_wf(
        str(dwi), 1.0, "j", shape[3] if len(shape) > 3 else 1, use_phase=use_phase
    )


def denoise_in_qsiprep(
    dwi: Path,
    bval: Path,
    bvec: Path,
    out: Path,
    phase: Path | None = None,
    route: str = "dwidenoise",
    **inputs: Any,
) -> None:
    """Build the workflow, swap its denoiser, and run it. With a phase, QSIPrep needs MRtrix3."""
    workflow = qsiprep_workflow(dwi, out, route, use_phase=phase is not None)
    use_in_qsiprep(workflow, **inputs)
    files = {"dwi_file": dwi, "bval_file": bval, "bvec_file": bvec, "dwi_phase_file": phase}
    for name, path in files.items():
        if path:
            setattr(workflow.inputs.inputnode, name, str(path))
    workflow.get_node("ds_report_denoise_wf_denoising").inputs.base_directory = str(out)
    workflow.base_dir = str(out / "work")
    workflow.config["execution"] |= {"remove_unnecessary_outputs": False, "crashdump_dir": str(out)}
    workflow.run()
    print(workflow.__desc__, workflow.get_node("denoiser").interface.bibtex, sep="\n\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("dwi", "bval", "bvec", "out", "--phase"):
        parser.add_argument(argument, type=lambda text: Path(text).absolute())
    denoise_in_qsiprep(**vars(parser.parse_args()))
