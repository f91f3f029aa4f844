"""Validated attrs fields, whose errors name the setting and the nearest valid value."""

import difflib
import math
import numbers
import unicodedata
from collections.abc import Iterable
from typing import Any

import attrs

from pydra_difusion.errors import InputError, refusal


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


def number(
    default: float | None, low: float, high: float, *, whole: bool = False, **kw: Any
) -> Any:
    """A number in [low, high]. It is converted, since Pydra hashes 1 and 1.0 apart."""

    def convert(value: Any, field: Any) -> float | None:
        if value is None and default is None:
            return None
        kind = "a whole number" if whole else "a number"
        cure = f"Give {kind} from {low} to {high}"
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value:
            raise refusal(field.name, f"{value!r} is not {kind}", cure)
        amount: Any = value
        if not low <= amount <= high:
            nearest = low if amount < low else high
            raise refusal(
                field.name, f"{value} is out of range", f"{cure}; the nearest is {nearest}"
            )
        if whole and value != math.floor(value):
            raise refusal(field.name, f"{value} is not {kind}", cure)
        return int(amount) if whole else float(amount)

    converter = attrs.Converter(convert, takes_field=True)
    return attrs.field(default=default, converter=converter, **kw)


def choice(default: Any, *valid: str, **kw: Any) -> Any:
    """One of a few words."""

    def check(_: object, field: Any, value: object) -> None:
        if value not in valid:
            raise unknown(field.name, "a choice", value, valid)

    return attrs.field(default=default, validator=check, **kw)


def flag(default: bool, **kw: Any) -> Any:
    """True or false."""

    def check(_: object, field: Any, value: object) -> None:
        if not isinstance(value, bool):
            raise refusal(field.name, f"{value!r} is not true or false", "Write one, unquoted")

    return attrs.field(default=default, validator=check, **kw)


def text(default: str | None, **kw: Any) -> Any:
    """One line of text."""

    def check(_: object, field: Any, value: object) -> None:
        if value is not default and not (isinstance(value, str) and value.isprintable()):
            raise refusal(field.name, f"{value!r} is not one line of text", "Put it in quotes")

    return attrs.field(default=default, validator=check, **kw)


def build(cls: Any, values: object, source: object) -> Any:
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
