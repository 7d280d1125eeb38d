"""Each link has its own properties, which the scenario only fills in."""

import numpy as np
import pytest
from running import distances_ms, line, simulate

from distkkf.experiment.faults import will_have_faults
from distkkf.inputs.link_values import LINK_PROPERTIES, LinkProperty
from distkkf.runtime.links.network import Links
from distkkf.scenario.schema import LinkSettings


def test_an_edges_value_wins_over_the_scenarios_in_both_directions():
    graph = line(1, 2)
    graph.edges["b", "c"]["bandwidth_mbps"] = 8
    links = Links(graph, "abc", LinkSettings(bandwidth_mbps=80, jitter_ms=3))
    assert [lane.transit_ms(1000) for lane in links.lanes] == pytest.approx([1.1, 1.1, 3, 3])
    assert [lane.jitter_ms for lane in links.lanes] == [3] * 4


@pytest.mark.parametrize("key", ["loss", "reordering", "queue_bytes", "duplication", "churn"])
def test_the_network_says_whether_it_is_reliable(key):
    assert Links(line(1), "ab", LinkSettings(jitter_ms=5)).is_reliable
    links = Links(line(1), "ab", LinkSettings(**{key: 1 if key == "queue_bytes" else 0.5}))
    assert not links.is_reliable
    assert all(lane.is_reliable for lane in links.made_reliable().lanes)


def test_one_lossy_link_brings_acknowledgements_and_only_it_loses(tmp_path, monkeypatch):
    """The readers are taught `loss` here, to follow a property from a file to its effect."""
    monkeypatch.setitem(LINK_PROPERTIES, "loss", LinkProperty("loss", {"": 1.0}, ""))
    file = tmp_path / "line.csv"
    file.write_text("source,target,latency_ms,loss\na,b,1,\nb,c,1,0.3\n")
    settings = {"network.topology": str(file), "slots": 1, "output.message_slots": [0]}
    result = simulate(**settings, consensus__rounds=100)
    assert result.summary["has_faults"] and will_have_faults(result.scenario)
    assert distances_ms(result).max() < 1e-6 and not result.summary["warnings"]
    messages = result.arrays["messages"]
    is_lost = np.isnan(messages["arrived_ms"])
    on_lossy_link = (messages["source"] == 2) | (messages["target"] == 2)
    assert is_lost[on_lossy_link].mean() == pytest.approx(0.3, abs=0.06)
    assert not is_lost[~on_lossy_link].any()
