"""Small processes that serve this one."""

import os
import subprocess
import sys
from typing import Any


def start(module: str, function: str, *arguments: str, **options: Any) -> subprocess.Popen[bytes]:
    """Call that function in a new Python, which finds the same modules. It reads from a pipe."""
    code = f"from {module} import {function}; {function}(*{arguments!r})"
    environment = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-c", code]
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=os.environ | environment, **options)
