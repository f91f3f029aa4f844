"""Every task, workflow, node and setting says what each of its ports or fields is."""

import importlib
import inspect
import pickle
import pkgutil

import attrs
import pytest
from pydra.compose.base import Task
from pydra.utils.general import get_fields
from pydra.utils.hash import hash_function

from pydra_difusion import EvaluationSettings, Runtime, Settings, interfaces, tasks, workflows
from pydra_difusion.execution import Cluster, Resources
from pydra_difusion.support.cluster import TASK_NAMES

MODULES = [
    module.name
    for package in (tasks, workflows)
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
]
TASKS = {
    name: value
    for module in MODULES
    for name, value in vars(importlib.import_module(module)).items()
    if inspect.isclass(value) and issubclass(value, Task) and value is not Task
}


@pytest.mark.parametrize("name", TASKS)
def test_every_port_of_a_task_has_help(name):
    ports = [*get_fields(TASKS[name]), *get_fields(TASKS[name].Outputs)]
    assert {port.name for port in ports if not port.help} <= {"function", "constructor"}


@pytest.mark.parametrize("name", TASKS)
def test_a_task_is_pickled_by_name(name):
    assert pickle.loads(pickle.dumps(TASKS[name].Outputs)) is TASKS[name].Outputs


@pytest.mark.parametrize("task", [tasks.EstimateNoise, workflows.Denoise])
def test_a_split_is_keyed_by_our_code(task, dwi, monkeypatch):
    split = task().split(dwi=[dwi])
    before = hash_function(split)
    monkeypatch.setattr("pydra_difusion.tasks.ports.CODE_VERSION", "newer")
    assert hash_function(split) != before


def test_the_clusters_settings_know_every_task():
    jobs = {task.__name__ for task in TASKS.values() if task.__module__.startswith(tasks.__name__)}
    assert jobs == set(TASK_NAMES)


@pytest.mark.parametrize("name", [name for name in interfaces.__all__ if name[0].isupper()])
def test_every_trait_of_a_node_has_help(name):
    node = getattr(interfaces, name)
    traits = [*node.input_spec().items(), *node.output_spec().items()]
    assert [key for key, trait in traits if not trait.desc] == []


@pytest.mark.parametrize("kind", [Settings, EvaluationSettings, Runtime, Cluster, Resources])
def test_every_setting_has_help(kind):
    assert [field.name for field in attrs.fields(kind) if not field.metadata.get("help")] == []
