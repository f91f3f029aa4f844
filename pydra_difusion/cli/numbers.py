"""Options that take whole numbers. Cyclopts by itself would round 2.5 to 2."""

from collections.abc import Sequence

from cyclopts import Parameter, Token, convert


def _whole_numbers(kind: type, tokens: Sequence[Token]) -> object:
    converted = convert(kind, tokens)
    for token in tokens:
        if not float(token.value).is_integer():
            raise ValueError(f"{token.value} is not a whole number")
    return converted


WHOLE = Parameter(converter=_whole_numbers)
