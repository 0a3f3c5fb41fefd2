"""The environment of the processes that run the docs' examples and the notebooks."""

import os
import sys
from pathlib import Path


def example_environment():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return {**os.environ, "PATH": path, "MPLBACKEND": "Agg"}
