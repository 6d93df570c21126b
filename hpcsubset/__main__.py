"""`python -m hpcsubset` is the `hpcsubset` command."""

import sys

from hpcsubset.cli.main import program

sys.exit(program())
