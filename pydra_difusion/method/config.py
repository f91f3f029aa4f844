"""Settings files: TOML with `Settings` and `Runtime` at the top, and tables for the rest."""

import tomllib
from pathlib import Path

import attrs

from pydra_difusion.method.migrate import migrate_settings
from pydra_difusion.settings import STARTS, EvaluationSettings, Runtime, Settings
from pydra_difusion.support.cluster import Cluster, read_cluster
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.fields import Record, build, unknown
from pydra_difusion.support.files import PathLike, read_text

FORMAT_VERSION = 4  # also that of a file that names none


@attrs.frozen
class Config:
    """Everything that a settings file can hold."""

    settings: Settings = Settings()
    runtime: Runtime = Runtime()
    evaluation: EvaluationSettings = EvaluationSettings()
    slurm: Cluster = Cluster()


def load_config(path: PathLike | None = None, **overrides: object) -> Config:
    """Read a settings file.

    Parameters
    ----------
    path : path, optional
        A TOML file. Without one, the defaults are used.
    **overrides
        Top-level keys, which win over the file's.

    Returns
    -------
    Config
        With the fields ``settings``, ``runtime``, ``evaluation`` and ``slurm``.

    Examples
    --------
    >>> load_config(preset="fast").settings.preset
    'fast'
    """
    text = read_text(path) if path else ""
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = 'Write each line as key = value, with words in "quotes"'
        raise InputError(path, f"is not valid TOML ({error})", hint) from None
    version = content.pop("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        cause = f"has the format_version {version!r}, and this release reads {FORMAT_VERSION}"
        raise InputError(path, cause, "Upgrade pydra-difusion")
    content = migrate_settings(content, version)
    if path and isinstance(init := content.get("init"), str) and init not in STARTS:
        content["init"] = Path(path).parent / init
    names = [*attrs.fields_dict(Settings), *attrs.fields_dict(Runtime), "evaluation", "slurm"]
    for source, keys in ((path, content), ("options", overrides)):
        for key in keys:
            if key not in names:
                raise unknown(source, "a setting", key, names)

    def top_level(cls: type[Record]) -> Record:
        stored, given = (
            {k: d[k] for k in d if k in attrs.fields_dict(cls)} for d in (content, overrides)
        )
        build(cls, stored, path)  # so that the file is blamed for its own faults only
        return build(cls, stored | given, "options")

    return Config(
        top_level(Settings),
        top_level(Runtime),
        build(EvaluationSettings, content.get("evaluation", {}), f"{path} [evaluation]"),
        read_cluster(content.get("slurm", {}), path),
    )
