"""`python -m gmlib` is the `gmlib` command."""

import sys

from gmlib.cli import main

sys.exit(main())
