"""`links.packet_loss`, against closed forms."""

from random import Random

import numpy as np
import pytest
from running import distances_ms, line, simulate
from scripted_links import ROOM_BYTES, line_with, scripted, transit_ms

from distkkf.runtime.links.packets import Reassembly, lost_packets
from distkkf.runtime.udp.frames import Framer
from distkkf.scenario.schema import LinkSettings


@pytest.mark.parametrize(("packets", "hops"), [(1, 1), (5, 1), (5, 3), (12, 2)])
@pytest.mark.slow
def test_a_message_is_lost_with_any_of_its_packets(packets, hops):
    sends = [(k, 0, [hops], packets * ROOM_BYTES) for k in range(2000)]
    times_ms = transit_ms(line(*[1] * hops), sends, links__packet_loss=0.03)
    expected = 1 - 0.97 ** (packets * hops)
    assert np.isnan(times_ms).mean() == pytest.approx(expected, abs=3.5 * (expected / 2000) ** 0.5)


@pytest.mark.slow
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
    # A second try follows a loss, and then fails if its header is lost, or another packet is lost
    # twice. Or it follows a lost acknowledgement, and starts anew.
    first = 1 - 0.9**10
    anew = 0.1 * (1 - first)
    mended = 0.9 * (0.99**9 - 0.9**10)  # the chance that the first fails and the second does not
    second = (first - mended + anew * first) / (first + anew)
    assert is_lost[values["attempt"] == 2].mean() == pytest.approx(second, abs=0.05)


def test_a_receiver_completes_a_message_with_the_same_try_as_on_udp():
    settings = LinkSettings(mtu_bytes=128, header_bytes=56)
    random, simulated = Random(1), Reassembly(settings)
    for _ in range(300):
        message = random.randbytes(400)
        sender, receiver = (Framer(b"secret", 0, 1, 0, 128, in_order=False) for _ in range(2))
        has_arrived = False
        while not has_arrived:
            datagrams = list(sender.datagrams(message))
            lost = lost_packets(random, len(datagrams), 0.3)
            kept = [each for each in datagrams if each[16] not in lost]  # the number of its piece
            has_arrived = message in [receiver.take(each) for each in kept]
            assert (simulated.blame(0, 1, message, {7: lost}) is None) == has_arrived


def test_messages_of_hundreds_of_packets_get_through_and_nobody_is_given_up():
    settings = {"links.packet_loss": 0.1, "links.mtu_bytes": 60, "consensus.protocol": "tree"}
    result = simulate(network__topology="generated/ring/26", **settings, slots=2)
    assert result.summary["availability"] == 1 and distances_ms(result).max() < 1e-6
