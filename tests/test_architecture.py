import re

import pytest
from running import ROOT

import distkkf

MAY_IMPORT = {
    "network": set(),
    "estimation": set(),
    "scenario": set(),
    "consensus": {"scenario"},
    "agent": {"scenario", "consensus", "estimation"},
    "runtime": {"scenario", "consensus", "agent"},
    "study": {"scenario", "consensus", "estimation", "network", "agent", "runtime"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    source = "".join(file.read_text() for file in (ROOT / "distkkf" / layer).rglob("*.py"))
    imported = set(re.findall(r"(?:from|import) distkkf\.(\w+)", source))
    assert imported & {*MAY_IMPORT, "cli"} <= MAY_IMPORT[layer] | {layer}
    assert layer == "consensus" or "consensus.protocols" not in source


def test_every_public_name_loads():
    assert [getattr(distkkf, name).__name__ for name in distkkf.__all__] == distkkf.__all__
