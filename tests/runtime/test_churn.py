import networkx as nx
import numpy as np
import pytest
from running import distances_ms, line, run_in, simulate

from distkkf.runtime.links.churn import Churn
from distkkf.scenario.schema import LinkSettings

TIMES_MS = np.arange(0, 400_000, 2.0)


def states(link=0, seed=1, times_ms=TIMES_MS, for_ms=0.0):
    churn = Churn(LinkSettings(churn=0.2, churn_ms=50), 2, seed)
    return np.array([churn.is_down(link, time_ms, for_ms) for time_ms in times_ms.tolist()])


@pytest.mark.slow
def test_outages_have_the_share_and_the_length_that_were_set():
    down = states()
    assert down.mean() == pytest.approx(0.2, abs=0.015)
    assert 2.0 * down.sum() / (down[1:] & ~down[:-1]).sum() == pytest.approx(50, rel=0.08)
    # An outage's age is exponential too.
    assert states(for_ms=50).sum() / down.sum() == pytest.approx(np.exp(-1), abs=0.04)


def test_the_state_follows_from_the_seed_the_link_and_the_time_alone():
    times_ms = TIMES_MS[::40]
    first = states(times_ms=times_ms)
    assert (states(times_ms=times_ms[::-1])[::-1] == first).all()
    for other in states(1, 1, times_ms), states(0, 2, times_ms):
        assert abs(np.corrcoef(first, other)[0, 1]) < 0.06


@pytest.mark.parametrize("churn_ms", [5, 200_000])
def test_a_message_is_lost_exactly_while_its_link_is_down(churn_ms):
    links = {"churn": 0.4, "churn_ms": churn_ms}
    settings = {"scheme.name": "epidemic", "output.message_slots": list(range(20))}
    rows = simulate(line(1), links=links, slots=20, **settings).arrays["messages"]
    churn = Churn(LinkSettings(**links), 1, 1)
    down = [churn.is_down(0, 60_000 * row["slot"] + row["sent_ms"]) for row in rows]
    assert np.isnan(rows["arrived_ms"]).tolist() == down
    assert 0 < sum(down) < len(down)


def test_routers_go_around_a_long_outage():
    def dropped(reroute_ms):
        links = {"churn": 0.2, "churn_ms": 1e9, "reroute_ms": reroute_ms}
        result = simulate(nx.complete_graph(8), links=links, slots=1, scheme__name="epidemic")
        return result.summary["traffic"]["dropped"]

    assert dropped(50) == 0 < dropped(1e15)


@pytest.mark.slow
def test_reliable_agents_sit_short_outages_out_on_both_backends(tmp_path):
    settings = {"links.churn": 0.2, "consensus.protocol": "tree"}
    for result in simulate(**settings), run_in(tmp_path, 2, **settings):
        assert result.summary["traffic"]["dropped"] > 0
        assert distances_ms(result).max() < 1e-6
