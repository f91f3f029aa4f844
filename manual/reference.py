"""The parts of the manual that are made from the code, as Markdown."""

import html
import inspect
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType

import attrs
from cyclopts import App
from pydra.utils.general import get_fields
from rich.console import Console

import pydra_difusion
from pydra_difusion import InputError, execution, interfaces, tasks, workflows
from pydra_difusion.cli.app import app
from pydra_difusion.method.entry import Preset
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.cluster import Cluster, Resources

_TABLES_OF_SETTINGS = {
    "What shapes the result: `Settings`": Settings,
    "Where it is computed: `Runtime`": Runtime,
    "`[evaluation]`: `EvaluationSettings`": EvaluationSettings,
    "`[slurm]`: `Cluster`": Cluster,
    "`[slurm.gpu]`, `[slurm.cpu]` and `[slurm.tasks.NAME]`: `Resources`": Resources,
}


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Iterable[object]) -> str:
        texts = (" ".join(html.escape(str(cell), False).split()) for cell in cells)
        return f"| {' | '.join(text.replace('|', '&#124;') for text in texts)} |\n"

    return "".join(map(line, [header, ["---"] * len(header), *rows]))


def _default(value: object) -> str:
    """A plain value as TOML writes it. Any other has no short form."""
    if isinstance(value, bool):
        return f"`{str(value).lower()}`"
    return f"`{value}`" if isinstance(value, int | float | str) and value != "" else ""


def _command_names(group: App) -> Iterator[list[str]]:
    for name in group:
        if not name.startswith("-"):
            for rest in list(_command_names(group[name])) or [[]]:
                yield [name, *rest]


def commands() -> str:
    """The ``--help`` of every command."""
    parts = []
    for words in sorted(_command_names(app), key=len):
        app.help_print(words, console=Console(file=(text := io.StringIO()), width=76))
        parts.append(f"## `difusion {' '.join(words)}`\n\n```text\n{text.getvalue().strip()}\n```")
    return "\n\n".join(parts)


def _values(record: type, key: str) -> str:
    """The range or the choices of a setting, as its own refusal of a wrong value states them."""
    try:
        record(**{key: "?"})
    except InputError as error:
        stated = re.search(r"(?:The choices are |Give (?=a (?:whole )?number))(.*)\.$", str(error))
        return stated[1] if stated else ""
    return ""


def settings() -> str:
    """Every key of a settings file."""
    parts = []
    for title, record in _TABLES_OF_SETTINGS.items():
        rows = []
        for field in attrs.fields(record):
            default, values = _default(getattr(record(), field.name)), _values(record, field.name)
            rows.append([f"`{field.name}`", default, values, field.metadata["help"]])
        parts.append(f"## {title}\n\n{_table(['Key', 'Default', 'Values', 'Meaning'], rows)}")
    return "\n".join(parts)


def presets() -> str:
    """The value that each preset gives each setting that is left open."""
    keys = [name for name in attrs.fields_dict(Settings) if name in attrs.fields_dict(Preset)]
    rows = []
    for method, entry in REGISTRY.items():
        for preset in entry.presets if entry.reusable else ():
            chosen = Settings(method=method, preset=preset).resolved()
            rows.append([f"`{method}`", f"`{preset}`", *(str(getattr(chosen, k)) for k in keys)])
    return _table(["Method", "Preset", *(f"`{key}`" for key in keys)], rows)


def _public(module: ModuleType) -> list[tuple[str, Callable[..., object]]]:
    found = ((name, getattr(module, name)) for name in module.__all__)
    return [(name, thing) for name, thing in found if callable(thing)]


def _summary(thing: object) -> str:
    return (inspect.getdoc(thing) or "").partition("\n\n")[0]


def _ports(module: ModuleType) -> str:
    parts = []
    for name, task in _public(module):
        fields = {field.name: field for field in get_fields(task)}
        body = fields.pop("function", None) or fields.pop("constructor")
        inputs = [
            [f"`{port}`", "required" if field.mandatory else "", field.help]
            for port, field in sorted(fields.items(), key=lambda item: not item[1].mandatory)
        ]
        outputs = [[f"`{field.name}`", field.help] for field in get_fields(task.Outputs)]
        tables = _table(["Input", "", "Meaning"], inputs), _table(["Output", "Meaning"], outputs)
        parts += [f"### `{name}`\n\n{_summary(body.default)}\n", *tables]
    return "\n".join(parts)


def nodes() -> str:
    """The traits of each Nipype node, and the functions beside them."""
    parts = []
    for name, thing in _public(interfaces):
        if not inspect.isclass(thing):
            parts.append(f"::: {thing.__module__}.{name}\n    options: {{heading_level: 2}}\n")
            continue
        inputs = [
            [f"`{port}`", "required" if trait.mandatory else "", trait.desc]
            for port, trait in sorted(thing.input_spec().items(), key=lambda i: not i[1].mandatory)
        ]
        outputs = [[f"`{port}`", trait.desc] for port, trait in thing.output_spec().items()]
        tables = _table(["Input", "", "Meaning"], inputs), _table(["Output", "Meaning"], outputs)
        parts += [f"## `{name}`\n\n{_summary(thing)}\n", *tables]
    return "\n".join(parts)


def functions() -> str:
    """Directives for mkdocstrings, for all that the package and its `execution` export."""
    parts = []
    for module in (pydra_difusion, execution):
        parts.append(f"## `{module.__name__}`")
        parts += [f"::: {thing.__module__}.{name}" for name, thing in _public(module)]
    return "\n\n".join(parts)


#: By the words that stand for them in a page.
SECTIONS: dict[str, Callable[[], str]] = {
    "help of each command": commands,
    "tables of settings": settings,
    "table of presets": presets,
    "ports of each workflow": lambda: _ports(workflows),
    "ports of each task": lambda: _ports(tasks),
    "ports of each node": nodes,
    "functions and classes": functions,
}
