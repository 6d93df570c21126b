"""`python -m hpcsubset` is the `hpcsubset` command."""

import sys

from hpcsubset.cli.main import main

sys.exit(main())
