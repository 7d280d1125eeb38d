#!/usr/bin/env python3
"""Fetch the paper's two data sets, check them, and convert them to distkkf's CSV formats.

The data carries no licence, so it is not part of this project.
"""

import argparse
import hashlib
import io
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from urllib.request import urlopen

import networkx as nx
import numpy as np
from scipy.io import loadmat

from distkkf.results.files import write_file
from distkkf.support.arrays import Floats
from distkkf.support.errors import InputError

SOURCE_URL = (
    "https://raw.githubusercontent.com/bioannidis/kernelsOnGraphs/"
    "b42f99a5071f3de4d5f32d243ab9a0ef64ec82f2/libGF/datasets/NetworkDelayDataset/"
)
SHA256 = {
    "latmat.mat": "86be2dd3675865995efebc031f5773b225ceb353f353512fbb4f8b7e31cc0991",
    "scicmpdata2.mat": "e94f5e81d7972ddef9fadca7fffdbb627ce37a3ca7cbe6843034392a4074d611",
}
MAX_DOWNLOAD_BYTES = 10_000_000

Pair = tuple[str, str]


def read_original(name: str, folder: Path | None) -> dict[str, Any]:
    """Load a MATLAB file, but only if it is the one expected."""
    source = folder / name if folder else SOURCE_URL + name
    try:
        with source.open("rb") if isinstance(source, Path) else urlopen(source, timeout=60) as file:
            data = file.read(MAX_DOWNLOAD_BYTES)
    except OSError as error:
        raise InputError(f"{source}: {error}; --from names a folder with the originals") from None
    if (digest := hashlib.sha256(data).hexdigest()) != SHA256[name]:
        raise InputError(f"{source}: its SHA-256 is {digest}, not {SHA256[name]}")
    return loadmat(io.BytesIO(data), squeeze_me=True)


def convert_internet2(original: dict[str, Any]) -> dict[str, str]:
    """`L` has a column for each ordered pair; `ap` and `linkloc` pick paths and links, from 1."""
    names, delays_ms = original["names"].tolist(), original["L"]
    pairs = [(source, target) for source in names for target in names]
    path_columns = original["ap"].astype(int) - 1
    paths = [pairs[column] for column in path_columns]
    links = [pairs[column - 1] for column in original["linkloc"].tolist()]
    routes = []
    for path, uses in zip(paths, original["G"], strict=True):
        its_links = nx.DiGraph(links[at] for at in np.flatnonzero(uses))
        routes.append([">".join(link) for link in nx.eulerian_path(its_links, path[0])])
    medians_ms = np.nanmedian(delays_ms, axis=0).reshape(len(names), len(names))
    topology = (
        (names[a], names[b], f"{(medians_ms[a, b] + medians_ms[b, a]) / 2:.2f}")
        for a, b in np.argwhere(np.triu(original["A"]))
    )
    return {
        "delays.csv": delays_csv(paths, delays_ms[:, path_columns]),
        "routes.csv": routes_csv(paths, routes),
        "topology.csv": csv_text(["source", "target", "latency_ms"], topology),
    }


def convert_nz_amp(original: dict[str, Any]) -> dict[str, str]:
    """A row of `npath` lists a path's source, target and other routers, padded with zeros."""
    rows = original["npath"].tolist()
    paths = [(f"h{row[0]}", f"h{row[1]}") for row in rows]
    routes = [[f"n{router}" for router in dict.fromkeys(row) if router] for row in rows]
    return {
        "delays.csv": delays_csv(paths, original["lats"].T),
        "routes.csv": routes_csv(paths, routes),
    }


def delays_csv(paths: list[Pair], delays_ms: Floats) -> str:
    rows = (
        [str(slot), *(f"{delay:.6g}" if abs(delay) < np.inf else "" for delay in row)]
        for slot, row in enumerate(delays_ms.tolist())
    )
    return csv_text(["slot", *map("->".join, paths)], rows)


def routes_csv(paths: list[Pair], routes: list[list[str]]) -> str:
    rows = ((*path, " ".join(links)) for path, links in zip(paths, routes, strict=True))
    return csv_text(["source", "target", "links"], rows)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(",".join(row) + "\n" for row in [header, *rows])


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--from", dest="folder", type=Path, help=f"a folder with {' and '.join(SHA256)}"
    )
    parser.add_argument(
        "--to",
        type=Path,
        default=Path(__file__).resolve().parents[1] / "data",
        help="where to write (default: data/ in the project)",
    )
    options = parser.parse_args(arguments)
    try:
        data_sets = {
            "internet2": convert_internet2(read_original("latmat.mat", options.folder)),
            "nz-amp": convert_nz_amp(read_original("scicmpdata2.mat", options.folder)),
        }
        for name, files in data_sets.items():
            (options.to / name).mkdir(parents=True, exist_ok=True)
            for file_name, text in files.items():
                write_file(options.to / name / file_name, text)
            print(f"wrote {', '.join(files)} to {options.to / name}")
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
