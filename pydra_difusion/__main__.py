"""``python -m pydra_difusion`` is the ``difusion`` command."""

import sys

from pydra_difusion.cli import main

sys.exit(main())
