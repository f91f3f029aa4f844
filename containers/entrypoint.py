#!/opt/difusion/bin/python
"""The image's entry point: ``difusion``, which here also takes a BIDS app's bare arguments."""

import sys

from pydra_difusion.cli import main
from pydra_difusion.cli.app import app

LEVELS = {"participant", "group"}


def with_command(words: list[str]) -> list[str]:
    """`words`, with ``bids`` before them if they are ``BIDS_DIR OUT_DIR LEVEL`` and options."""
    names_a_command = bool(words) and words[0] in app and not words[0].startswith("-")
    # A study's folder may well be called bids, like the command.
    begins_as_a_bids_app = bool(LEVELS & set(words[2:3])) and not words[1].startswith("-")
    if begins_as_a_bids_app or (LEVELS & set(words) and not names_a_command):
        return ["bids", *words]
    return words


if __name__ == "__main__":
    sys.argv[1:] = with_command(sys.argv[1:])
    sys.exit(main())
