import ast
import re

import networkx as nx
from running import ROOT

import distkkf

# A package imports only those after it.
LAYERS = [
    "__init__",
    "__main__",
    "cli",
    "api",
    "sweeps",
    "report",
    "prediction",
    "experiment",
    "evaluation",
    "results",
    "runtime",
    "schemes",
    "consensus",
    "transport",
    "estimation",
    "inputs",
    "network",
    "scenario",
    "support",
]
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): ast.parse(file.read_text())
    for file in (ROOT / "distkkf").rglob("*.py")
}


# `Model.save` and `Model.load` import this when they are called. No other import points up.
UPWARD = ("distkkf.estimation.filter.model", "distkkf.results.model_file")


def imports():
    """Every import of one file by another, also within functions and for type checking."""
    graph = nx.DiGraph()
    for name, tree in FILES.items():
        for node in ast.walk(tree):
            targets = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                members = [f"{node.module}.{alias.name}" for alias in node.names]
                targets = [member if member in FILES else node.module for member in members]
            for target in targets:
                graph.add_edges_from(
                    (name, f) for f in (target, f"{target}.__init__") if f in FILES
                )
    graph.remove_edge(*UPWARD)
    return graph


def layer(name):
    return LAYERS.index(name.split(".")[1])


def test_no_files_import_each_other_in_a_circle():
    graph = imports()
    assert graph.number_of_edges() > len(FILES)
    assert next(nx.simple_cycles(graph), None) is None


def test_imports_point_down_the_layers():
    assert {name.split(".")[1] for name in FILES} == set(LAYERS)
    assert [(a, b) for a, b in imports().edges if layer(a) > layer(b)] == []


def test_what_makes_results_does_not_import_the_report():
    importers = {a.split(".")[1] for a, b in imports().edges if b.startswith("distkkf.report.")}
    assert importers == {"cli", "api", "report"}


def test_no_file_tests_for_a_scheme_or_a_protocol_by_name():
    names = {"admm", "gossip", "flood", "tree", "fusion", "push-sum"}
    names |= {"local", "agreed-sum", "epidemic"}
    for file, tree in FILES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare | ast.MatchValue):
                assert not names & {getattr(part, "value", None) for part in ast.walk(node)}, file


def test_no_pattern_repeats_a_group_possessively():
    """Python before 3.11.5, as in Debian 12, mismatches `(?:x)++`. Write `(?>(?:x)+)`."""
    possessive_group = re.compile(r"(?<!\\)\)([*+?]|\{[\d,]+\})\+")
    for file, tree in FILES.items():
        texts = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
        assert not any(possessive_group.search(str(text)) for text in texts), file


def test_the_manual_lists_every_package_and_names_only_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text()
    assert [name for name in LAYERS[2:] if not re.search(rf"`{name}(\.py)?`", text)] == []
    support = (ROOT / "distkkf" / "support").glob("[a-z]*.py")
    assert [file.name for file in support if f"`{file.name}`" not in text] == []
    named = re.findall(r"`([\w/]+\.py)`", text)
    assert [name for name in named if not any((ROOT / "distkkf").rglob(name))] == []


def test_every_public_name_loads():
    assert [getattr(distkkf, name).__name__ for name in distkkf.__all__] == distkkf.__all__
