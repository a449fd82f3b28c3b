"""The process of `matern-mlmc`, and of `python -m matern_mlmc`."""

import gc
import os
import sys

from matern_mlmc.app.cli import main


def run() -> int:
    """Imports make many objects that never die. Looking them over is much of a short run."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # workers use the other cores
    gc.set_threshold(100_000)
    try:
        return main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    sys.exit(run())
