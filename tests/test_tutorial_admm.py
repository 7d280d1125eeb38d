"""The ADMM that tutorial 4 writes from the public names is a match for the built-in one."""

import re

import pytest
from running import ROOT, simulate

PAGE = ROOT / "docs" / "tutorials" / "4-your-own-admm.md"
SHARED = {
    "seed": 7,
    "slots": 3,
    "scheme.check_leaks": False,
    "consensus.encoding": "delta8",
    "consensus.rho": 1.3,
    "consensus.rounds": 30,
    "consensus.warm_start": True,
}


@pytest.fixture
def plug_in(tmp_path):
    file = tmp_path / "my_admm.py"
    file.write_text(
        "".join(re.findall(r"(?ms)^```python\n(# my_admm.py.*?)^```", PAGE.read_text()))
    )
    return file


@pytest.mark.slow
def test_the_textbook_admm_gets_the_built_ins_bytes_and_deviation(plug_in):
    built_in = simulate(**SHARED, consensus__relaxation=0.5).summary
    textbook = simulate(**SHARED, consensus__protocol=f"{plug_in}:Textbook").summary
    for name in "payload_bytes", "wire_bytes":
        assert textbook["traffic"][name] == pytest.approx(built_in["traffic"][name], rel=0.05)
    # With fixed rounds, wrong updates would send just as many bytes.
    assert textbook["max_deviation_ms"] == pytest.approx(built_in["max_deviation_ms"], rel=0.05)


@pytest.mark.slow
def test_censoring_saves_messages(plug_in):
    plain = simulate(**SHARED, consensus__protocol=f"{plug_in}:Textbook").summary
    censored = simulate(**SHARED, consensus__protocol=f"{plug_in}:Censored").summary
    assert censored["traffic"]["messages"] < 0.75 * plain["traffic"]["messages"]
