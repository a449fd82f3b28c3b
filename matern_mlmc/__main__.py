"""`python -m matern_mlmc` is the command `matern-mlmc`."""

import sys

from matern_mlmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
