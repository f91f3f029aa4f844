"""Validated attrs fields, whose errors name the setting and the nearest valid value.

cattrs 26.2 would change a wrong value in silence: "false" becomes True, 2.9 steps become 2 and true
becomes 1. It would also check only files, and not `Settings(...)` in Python.
"""

import difflib
import math
import numbers
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import attrs

from pydra_difusion.support.errors import InputError, refusal
from pydra_difusion.support.files import digest, readable

#: What ``attrs.field`` gives: it stands in for a value of whatever type the field is declared as.
Field: TypeAlias = Any
Record = TypeVar("Record", bound=attrs.AttrsInstance)


def suggestion(word: object, valid: Iterable[str]) -> str:
    """The cure for a misspelt `word`."""
    names = {name.lower(): name for name in valid}
    typed = unicodedata.normalize("NFKC", str(word)).lower()
    return f"Did you mean {names[difflib.get_close_matches(typed, names, 1, 0)[0]]!r}?"


def unknown(source: object, what: str, word: object, valid: Iterable[str]) -> InputError:
    """The error for a `word` that is not among the `valid` ones."""
    names = list(valid)
    cure = f"{suggestion(word, names)} The choices are {', '.join(names)}"
    return refusal(source, f"{word!r} is not {what}", cure)


def number(default: float | None, low: float, high: float, help: str, eq: bool = True) -> Field:
    """A number in [low, high]. It is converted, since Pydra hashes 1 and 1.0 apart."""
    return _bounded(float, default, low, high, help, eq)


def integer(default: int | None, low: int, high: int, help: str, eq: bool = True) -> Field:
    """A whole number in [low, high]."""
    return _bounded(int, default, low, high, help, eq)


def number_or_auto(default: float | str, low: float, high: float, help: str) -> Field:
    """A number in [low, high], or the word ``auto``."""
    return _bounded(float, default, low, high, help, True, word="auto")


def choice(default: object, valid: Sequence[str], help: str, eq: bool = True) -> Field:
    """One of a few words."""

    def check(_: object, field: attrs.Attribute, value: object) -> None:
        if value not in valid and not (value is None and default is None):
            raise unknown(field.name, "a choice", value, valid)

    return attrs.field(default=default, validator=check, eq=eq, metadata={"help": help})


def flag(default: bool | None, help: str, eq: bool = True) -> Field:
    """True or false."""

    def check(_: object, field: attrs.Attribute, value: object) -> None:
        if not isinstance(value, bool) and value is not default:
            raise refusal(field.name, f"{value!r} is not true or false", "Write one, unquoted")

    return attrs.field(default=default, validator=check, eq=eq, metadata={"help": help})


def text(default: str | None, help: str, eq: bool = True) -> Field:
    """One line of text."""

    def check(_: object, field: attrs.Attribute, value: object) -> None:
        if value is not default and not (isinstance(value, str) and value.isprintable()):
            raise refusal(field.name, f"{value!r} is not one line of text", "Put it in quotes")

    return attrs.field(default=default, validator=check, eq=eq, metadata={"help": help})


def matching(default: str, pattern: str, cure: str, help: str) -> Field:
    """Text of one form. A number may stand for its digits."""

    def check(_: object, field: attrs.Attribute, value: str) -> None:
        if not re.fullmatch(pattern, value, re.ASCII):
            raise refusal(field.name, f"{value!r} cannot be used", cure)

    return attrs.field(default=default, converter=str, validator=check, metadata={"help": help})


def word_or_file(default: str, words: Sequence[str], help: str) -> Field:
    """One of a few words, or a file. That is kept as ``path@digest``, so its content is hashed."""

    def convert(value: object, field: attrs.Attribute) -> str:
        if not isinstance(value, str | os.PathLike):
            raise refusal(field.name, f"{value!r} is not a word or a file", "Put it in quotes")
        if value in words or re.search(r"@[0-9a-f]{16}$", str(value)):
            return str(value)
        path = Path(value)
        if not os.path.lexists(path) and path.name.isalpha():
            raise unknown(field.name, "a file or a choice", path.name, words)
        return f"{readable(path).absolute()}@{digest(path)[:16]}"

    converter = attrs.Converter(convert, takes_field=True)
    return attrs.field(default=default, converter=converter, metadata={"help": help})


def build(cls: type[Record], values: object, source: object) -> Record:
    """An instance of the attrs class `cls` from a table that came from `source`."""
    if not isinstance(values, dict):
        raise refusal(source, f"{values!r} is not a table", "Write its keys under a [heading]")
    names = [field.name for field in attrs.fields(cls) if field.init]
    for key in values:
        if key not in names:
            raise unknown(source, "a setting", key, names)
    try:
        return cls(**values)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _bounded(
    kind: type[float],
    default: float | str | None,
    low: float,
    high: float,
    help: str,
    eq: bool,
    word: str | None = None,
) -> Field:
    what = "a whole number" if kind is int else "a number"
    cure = f"Give {what} from {low} to {high}{f', or {word}' if word else ''}"

    def convert(value: float | None, field: attrs.Attribute) -> float | None:
        if (value is None and default is None) or (isinstance(value, str) and value == word):
            return value
        if value is None or not _is_number(value):
            raise refusal(field.name, f"{value!r} is not {what}", cure)
        if not low <= value <= high:
            nearest = low if value < low else high
            raise refusal(
                field.name, f"{value} is out of range", f"{cure}; the nearest is {nearest}"
            )
        if kind is int and value != math.floor(value):
            raise refusal(field.name, f"{value} is not {what}", cure)
        return kind(value)

    converter = attrs.Converter(convert, takes_field=True)
    return attrs.field(default=default, converter=converter, eq=eq, metadata={"help": help})


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value
