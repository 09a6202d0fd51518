"""`python -m mlls_fem` is the `mlls-fem` command."""

import sys

from mlls_fem.cli import main

sys.exit(main())
