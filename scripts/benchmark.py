"""Times distkkf beside its peers on the same work, checks the answers, and prints ratios.

    pip install ".[mpich,benchmark]"
    python scripts/benchmark.py [filter] [message] [mpi] [startup] [growth] [memory] [scale]
                                [largest] [structured] [loading] [compare]

Use an idle machine. Every part runs on one BLAS thread.
"""

import argparse
import os
import platform
from importlib import import_module
from importlib.metadata import version

from distkkf.cli import THREAD_VARIABLES

PARTS = {
    "filter": "filter_step",
    "message": "simulated_message",
    "mpi": "mpi_round",
    "startup": "startup",
    "growth": "growth",
    "memory": "memory",
    "scale": "scale",
    "largest": "largest",
    "structured": "structured",
    "loading": "loading",
    "compare": "comparison",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    os.environ |= dict.fromkeys(THREAD_VARIABLES, "1")
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "simpy", "mpi4py")
    )
    print(f"{platform.machine()}, {os.cpu_count()} cores")
    print(f"Python {platform.python_version()}, {packages}")
    for part in parts:
        print(f"\n== {part}", flush=True)
        import_module(f"benchmarks.{PARTS[part]}").main()


if __name__ == "__main__":
    main()
