"""The public surface as plain data: arguments, fields, ports and traits, with their defaults."""

import functools
import importlib
import inspect

from nipype.interfaces.base import BaseInterface
from pydra.compose.base import Task
from pydra.utils.general import get_fields

MODULES = ("", ".tasks", ".workflows", ".execution", ".interfaces")
REQUIRED = "required"


def _default(value):
    return repr(value) if value is None or isinstance(value, bool | int | float | str) else "object"


def arguments(function):
    """Each argument's kind and default, in order."""
    return {
        name: [p.kind.name, REQUIRED if p.default is p.empty else _default(p.default)]
        for name, p in inspect.signature(function).parameters.items()
    }


def _ports(task):
    inputs = {
        field.name: ["KEYWORD_ONLY", REQUIRED if field.mandatory else _default(field.default)]
        for field in get_fields(task)
        if field.name not in ("function", "constructor")
    }
    inputs["code_version"][1] = "object"
    return {"arguments": inputs, "outputs": [field.name for field in get_fields(task.Outputs)]}


def _traits(node):
    inputs = {
        name: ["KEYWORD_ONLY", REQUIRED if trait.mandatory else "object"]
        for name, trait in node.input_spec().items()
    }
    return {"arguments": inputs, "outputs": [name for name, _ in node.output_spec().items()]}


def describe(thing):
    if inspect.isclass(thing) and issubclass(thing, Task):
        return _ports(thing)
    if inspect.isclass(thing) and issubclass(thing, BaseInterface):
        return _traits(thing)
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return {"arguments": {}, "outputs": []}
    return {"arguments": arguments(thing), "outputs": []}


@functools.cache
def surface():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"pydra_difusion{suffix}")
        for name in module.__all__:
            found[f"{module.__name__}.{name}"] = describe(getattr(module, name))
    return found
