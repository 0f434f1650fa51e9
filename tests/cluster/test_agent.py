"""The gateway's record of one agent."""

import random

from edge_master.cluster.agent import (
    MEMORY_SECONDS,
    SILENCE_SECONDS,
    SLOWEST_LINK,
    Capacity,
    PendingTask,
    RemoteAgent,
    RoundHandle,
)


def give(agent, number, now=0.0, size=0):
    """A task that is due after one second, and a stall after two."""
    flight = agent.flights[number, 0] = PendingTask(RoundHandle(number, now), 0, "", size, now, now + 1, now + 2)
    return flight


def test_an_agent_has_room_for_two_tasks():
    agent = RemoteAgent(0, "a")
    assert agent.room() is Capacity.IDLE
    first = give(agent, 0)
    assert agent.room() is Capacity.BUSY
    give(agent, 1)
    assert agent.room() is Capacity.FULL
    agent.land(first, 0.5, well=True)
    assert agent.room() is Capacity.BUSY


def test_trust_is_lost_by_a_stall_or_a_loss_and_won_back_by_a_timely_result():
    agent = RemoteAgent(0, "a")
    for seconds, well, trusted in (2, True, False), (1.5, True, True), (0.1, False, False), (0.1, True, True):
        flight = give(agent, 0)
        assert agent.overdue(seconds) == (seconds >= 1)
        agent.land(flight, seconds, well=well)
        assert agent.trusted == trusted


def test_silence_allows_for_the_tasks_ahead_of_a_heartbeat():
    agent = RemoteAgent(0, "a", heard=0)
    assert not agent.silent(SILENCE_SECONDS) and agent.silent(SILENCE_SECONDS + 1)
    give(agent, 0, size=2 * SLOWEST_LINK)
    assert not agent.silent(SILENCE_SECONDS + 1) and agent.silent(SILENCE_SECONDS + 3)


def test_a_stall_counts_while_it_lasts():
    agent = RemoteAgent(0, "a")
    give(agent, 0)
    assert agent.stall_rate(1) == 0 < agent.stall_rate(2)


def test_the_stall_rate_follows_the_losses_and_fades():
    for seed, losses in enumerate((0, 0.1, 0.5, 1)):
        dice, agent, rates = random.Random(seed), RemoteAgent(0, "a"), []
        for number in range(2000):
            now = number / 100
            agent.land(give(agent, number, now), now, well=dice.random() >= losses)
            rates.append(agent.stall_rate(now))
        assert 0 <= min(rates) <= max(rates) < 1
        assert 0.7 * losses <= sum(rates) / len(rates) <= 1.1 * losses
        assert agent.stall_rate(now + 10 * MEMORY_SECONDS) < 0.001
