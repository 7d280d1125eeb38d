"""`distkkf --help` against importing NumPy."""

import subprocess
import sys

from benchmarks.common import best_seconds


def measure(settings):
    def python(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    commands = {
        "`distkkf --help`": python("-m", "distkkf", "--help"),
        "`import numpy`": python("-c", "import numpy"),
    }
    return best_seconds(commands, settings["turns"])[0]
