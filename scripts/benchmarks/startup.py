"""`distkkf --help` against importing NumPy."""

import subprocess
import sys

from benchmarks.common import best_seconds, show


def main():
    def python(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    commands = {
        "distkkf --help": python("-m", "distkkf", "--help"),
        "import numpy": python("-c", "import numpy"),
    }
    seconds, _ = best_seconds(commands, repeats=10)
    show({name: 1e3 * time for name, time in seconds.items()}, "ms", "import numpy")
