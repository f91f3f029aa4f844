"""Validated attrs fields, whose errors name the setting and the nearest valid value.

cattrs 26.2 would change a wrong value in silence: "false" becomes True, 2.9 steps become 2 and true
becomes 1. It would also check only files, and not `Settings(...)` in Python.
"""

import difflib
import numbers
import os
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import attrs

from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import digest, readable

#: What ``attrs.field`` gives: it stands in for a value of whatever type the field is declared as.
Field: TypeAlias = Any
Record = TypeVar("Record", bound=attrs.AttrsInstance)


def suggestion(word: object, valid: Iterable[str]) -> str:
    """Suggest the valid word that is closest to a misspelt `word`."""
    names = {name.lower(): name for name in valid}
    (closest,) = difflib.get_close_matches(str(word).lower(), names, n=1, cutoff=0)
    return f"Did you mean {names[closest]!r}?"


def unknown(source: object, what: str, word: object, valid: Iterable[str]) -> InputError:
    """Return the error for a `word` that is not among the `valid` ones."""
    names = list(valid)
    hint = f"{suggestion(word, names)} The choices are {', '.join(names)}"
    return InputError(source, f"{word!r} is not {what}", hint)


def number(default: float | None, low: float, high: float, help: str, eq: bool = True) -> Field:
    """A number in [low, high]. It is converted, since Pydra hashes 1 and 1.0 apart."""
    return _field(default, help, partial(_bounded, float, low, high), eq)


def integer(default: int | None, low: int, high: int, help: str, eq: bool = True) -> Field:
    """A whole number in [low, high]."""
    return _field(default, help, partial(_bounded, int, low, high), eq)


def number_or_auto(default: float | str, low: float, high: float, help: str) -> Field:
    """A number in [low, high], or the word ``auto``."""
    return _field(default, help, partial(_bounded, float, low, high, or_auto=True))


def choice(default: object, valid: Sequence[str], help: str, eq: bool = True) -> Field:
    """One of a few words."""

    def check(name: str, value: object) -> object:
        if value not in valid:
            raise unknown(name, "a choice", value, valid)
        return value

    return _field(default, help, check, eq)


def flag(default: bool | None, help: str, eq: bool = True) -> Field:
    """True or false."""

    def check(name: str, value: object) -> bool:
        if not isinstance(value, bool):
            raise InputError(name, f"{value!r} is not true or false", "Write one, unquoted")
        return value

    return _field(default, help, check, eq)


def text(default: str | None, help: str, eq: bool = True) -> Field:
    """One line of text."""

    def check(name: str, value: object) -> str:
        if not (isinstance(value, str) and value.isprintable()):
            raise InputError(name, f"{value!r} is not one line of text", "Put it in quotes")
        return value

    return _field(default, help, check, eq)


def matching(default: str, pattern: str, hint: str, help: str) -> Field:
    """Text that matches a regular expression. A number may stand for its digits."""

    def check(name: str, value: object) -> str:
        if not re.fullmatch(pattern, str(value), re.ASCII):
            raise InputError(name, f"{str(value)!r} cannot be used", hint)
        return str(value)

    return _field(default, help, check)


def word_or_file(default: str, words: Sequence[str], help: str) -> Field:
    """One of a few words, or a file. That is kept as ``path@digest``, so its content is hashed."""

    def check(name: str, value: object) -> str:
        if not isinstance(value, str | os.PathLike):
            raise InputError(name, f"{value!r} is not a word or a file", "Put it in quotes")
        if value in words or re.search(r"@[0-9a-f]{16}$", str(value)):
            return str(value)
        path = Path(value)
        if not os.path.lexists(path) and path.name.isalpha():
            raise unknown(name, "a file or a choice", path.name, words)
        return f"{readable(path).absolute()}@{digest(path)[:16]}"

    return _field(default, help, check)


def build(cls: type[Record], values: object, source: object) -> Record:
    """Build the attrs class `cls` from a TOML or JSON table. Errors name its `source`."""
    if not isinstance(values, dict):
        raise InputError(source, f"{values!r} is not a table", "Write its keys under a [heading]")
    names = [field.name for field in attrs.fields(cls) if field.init]
    for key in values:
        if key not in names:
            raise unknown(source, "a setting", key, names)
    try:
        return cls(**values)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _field(
    default: object, help: str, check: Callable[[str, Any], object], eq: bool = True
) -> Field:
    """A field whose value is ``check(name, value)``. It may be None only if its default is."""

    def convert(value: object, field: attrs.Attribute) -> object:
        return None if value is None and default is None else check(field.name, value)

    converter = attrs.Converter(convert, takes_field=True)
    return attrs.field(default=default, converter=converter, eq=eq, metadata={"help": help})


def _bounded(
    kind: type[float], low: float, high: float, name: str, value: Any, or_auto: bool = False
) -> float | str:
    if or_auto and value == "auto":
        return value
    what = "a whole number" if kind is int else "a number"
    hint = f"Give {what} from {low} to {high}{', or auto' if or_auto else ''}"
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or value != value:  # NaN
        raise InputError(name, f"{value!r} is not {what}", hint)
    if not low <= value <= high:
        nearest = low if value < low else high
        raise InputError(name, f"{value} is out of range", f"{hint}; the nearest is {nearest}")
    if kind is int and value % 1:
        raise InputError(name, f"{value} is not {what}", hint)
    return kind(value)
