"""The errors and the warning that users are meant to read."""


class DifusionError(Exception):
    """A run failed. The message is one line that says why, and what to do."""


class InputError(DifusionError, ValueError):
    """A file, array or setting cannot be used.

    The message is one line, "source: cause. hint.", or a `source` that is a whole message.
    """

    def __init__(self, source: object, cause: str | None = None, hint: str | None = None) -> None:
        super().__init__(source if cause is None else one_line(f"{source}: {cause}. {hint}."))


class DifusionWarning(UserWarning):
    """The run went on, but its input or its result needs a look."""


class UnavailableError(DifusionError):
    """The scan cannot support a measure. The message is the reason shown in its place."""


def one_line(text: object) -> str:
    """Escape the line breaks and terminal controls in `text`."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def explain(error: Exception) -> str:
    """Describe any error in one line that says what to do."""
    if isinstance(error, DifusionError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out. Give the job more, or crop the image."
    if isinstance(error, OSError) and error.strerror:
        return one_line(
            f"{error.filename or 'A file'}: {error.strerror}. Check the disk's space and "
            "permissions."
        )
    return one_line(
        f"{type(error).__name__}: {str(error)[:300]}. Run with --debug, and report this."
    )
