"""`links.packet_loss`, against closed forms."""

import numpy as np
import pytest
from running import distances_ms, line, simulate
from scripted_links import ROOM_BYTES, line_with, scripted, transit_ms


@pytest.mark.parametrize(("packets", "hops"), [(1, 1), (5, 1), (5, 3), (12, 2)])
def test_a_message_is_lost_with_any_of_its_packets(packets, hops):
    sends = [(k, 0, [hops], packets * ROOM_BYTES) for k in range(2000)]
    times_ms = transit_ms(line(*[1] * hops), sends, links__packet_loss=0.03)
    expected = 1 - 0.97 ** (packets * hops)
    assert np.isnan(times_ms).mean() == pytest.approx(expected, abs=3.5 * (expected / 2000) ** 0.5)


def test_it_adds_to_the_loss_of_messages_and_each_drop_names_its_link():
    graph = line_with(packet_loss=[0.1, None, None], loss=[None, None, 0.2])
    result = scripted(graph, [(k, 0, [3], 3 * ROOM_BYTES) for k in range(2000)])
    messages = result.arrays["messages"]
    assert np.isnan(messages["arrived_ms"]).mean() == pytest.approx(1 - 0.9**3 * 0.8, abs=0.035)
    assert set(messages["drop_lane"]) == {-1, 0, 4} and set(messages["drop_cause"]) == {0, 1}


def test_a_repeat_need_only_bring_the_packets_that_are_missing():
    settings = {"links.packet_loss": 0.1, "links.mtu_bytes": 128, "consensus.rounds": 40}
    messages = simulate(**settings, slots=1, output__message_slots=[0]).arrays["messages"]
    values = messages[messages["payload_bytes"] == 17 + 4 + 110 * 8]  # ten packets
    is_lost = np.isnan(values["arrived_ms"])
    assert is_lost[values["attempt"] == 1].mean() == pytest.approx(1 - 0.9**10, abs=0.05)
    # A second try follows a loss, and then fails if a packet is lost twice; or it follows a lost
    # acknowledgement, and starts anew.
    first = 1 - 0.9**10
    anew = 0.1 * (1 - first)
    second = (1 - 0.99**10 + anew * first) / (first + anew)
    assert is_lost[values["attempt"] == 2].mean() == pytest.approx(second, abs=0.05)


def test_messages_of_hundreds_of_packets_get_through_and_nobody_is_given_up():
    settings = {"links.packet_loss": 0.1, "links.mtu_bytes": 60, "consensus.protocol": "tree"}
    result = simulate(network__topology="generated/ring/26", **settings, slots=2)
    assert result.summary["availability"] == 1 and distances_ms(result).max() < 1e-6
