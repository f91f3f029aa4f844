"""A node takes a GPU only as Nipype's scheduler knows of it."""

import copy

import pytest
from nipype.pipeline import engine as pe

from pydra_difusion.interfaces import DiFusion, DiFusionEvaluate, DiFusionTrain, init_difusion_wf


@pytest.mark.parametrize("interface", [DiFusion, DiFusionTrain, DiFusionEvaluate])
@pytest.mark.parametrize(
    ("inputs", "device", "counted"),
    [
        ({}, "cpu", False),
        ({"device": "auto"}, "cpu", False),
        ({"use_gpu": True}, "auto", True),
        ({"device": "cuda"}, "cuda", True),
        ({"device": "cuda", "use_gpu": False}, "cpu", False),
        ({"use_gpu": False, "device": "cuda"}, "cpu", False),
        ({"device": "mps"}, "mps", False),  # Nipype counts NVIDIA's cards alone
    ],
)
def test_the_scheduler_counts_the_nodes_that_take_a_card(interface, inputs, device, counted):
    node = copy.deepcopy(pe.Node(interface(**inputs), "node"))  # as a workflow does
    assert (node.interface.config.runtime.device, node.is_gpu_node()) == (device, counted)


def test_a_device_that_is_set_later_is_counted_and_leaves_the_hash(dwi):
    node = init_difusion_wf(in_file=dwi).get_node("denoiser")
    before = node.inputs.get_hashval()
    node.inputs.device = "cuda"
    assert node.is_gpu_node()
    assert node.inputs.get_hashval() == before
