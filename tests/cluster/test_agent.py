"""The gateway's record of one agent."""

import random

from edge_master.cluster.agent import MEMORY_SECONDS, SILENCE_SECONDS, SLOWEST_LINK, Flight, Peer, Room, Ticket


def give(peer, number, now=0.0, size=0):
    """A task that is due after one second, and a stall after two."""
    flight = peer.flights[number, 0] = Flight(Ticket(number, now), 0, "", size, now, now + 1, now + 2)
    return flight


def test_an_agent_has_room_for_two_tasks():
    peer = Peer(0, "a")
    assert peer.room() is Room.IDLE
    first = give(peer, 0)
    assert peer.room() is Room.BUSY
    give(peer, 1)
    assert peer.room() is Room.FULL
    peer.land(first, 0.5, well=True)
    assert peer.room() is Room.BUSY


def test_trust_is_lost_by_a_stall_or_a_loss_and_won_back_by_a_timely_result():
    peer = Peer(0, "a")
    for seconds, well, trusted in (2, True, False), (1.5, True, True), (0.1, False, False), (0.1, True, True):
        flight = give(peer, 0)
        assert peer.overdue(seconds) == (seconds >= 1)
        peer.land(flight, seconds, well=well)
        assert peer.trusted == trusted


def test_silence_allows_for_the_tasks_ahead_of_a_heartbeat():
    peer = Peer(0, "a", heard=0)
    assert not peer.silent(SILENCE_SECONDS) and peer.silent(SILENCE_SECONDS + 1)
    give(peer, 0, size=2 * SLOWEST_LINK)
    assert not peer.silent(SILENCE_SECONDS + 1) and peer.silent(SILENCE_SECONDS + 3)


def test_a_stall_counts_while_it_lasts():
    peer = Peer(0, "a")
    give(peer, 0)
    assert peer.stall_rate(1) == 0 < peer.stall_rate(2)


def test_the_stall_rate_follows_the_losses_and_fades():
    for seed, losses in enumerate((0, 0.1, 0.5, 1)):
        dice, peer, rates = random.Random(seed), Peer(0, "a"), []
        for number in range(2000):
            now = number / 100
            peer.land(give(peer, number, now), now, well=dice.random() >= losses)
            rates.append(peer.stall_rate(now))
        assert 0 <= min(rates) <= max(rates) < 1
        assert 0.7 * losses <= sum(rates) / len(rates) <= 1.1 * losses
        assert peer.stall_rate(now + 10 * MEMORY_SECONDS) < 0.001
