"""The gateway's record of one agent."""

import random

from edge_master.cluster.agent import SLOWEST_LINK, STALL_MEMORY_SECONDS, RemoteAgent
from edge_master.cluster.agent_state import SILENCE_SECONDS, AgentEvent, AgentState, Liveness, Trust
from edge_master.cluster.snapshots import Capacity
from edge_master.cluster.tasks import PendingTask, RoundHandle


def give(agent, number, now=0.0, size=0):
    """A task that is due after one second, and a stall after two."""
    task = agent.tasks[number, 0] = PendingTask(RoundHandle(number, now), 0, 0, "", size, now, now + 1, now + 2)
    return task


def state_after(events):
    state = AgentState()
    for name in events.split():
        state = state.after(AgentEvent[name])
    return state


def test_an_agent_is_up_only_when_it_answers_a_heartbeat_of_the_present_connection():
    assert state_after("STATUS").liveness is Liveness.CONNECTING
    assert state_after("HELLO_SENT STATUS").usable
    assert state_after("HELLO_SENT STATUS LOST").liveness is Liveness.UNANSWERED
    assert not state_after("HELLO_SENT STATUS LOST RECONNECTING STATUS").up
    assert state_after("HELLO_SENT STATUS LOST RECONNECTING HELLO_SENT STATUS").up


def test_only_a_restart_ends_a_quarantine():
    quarantined = state_after("HELLO_SENT STATUS WRONG_RESULT")
    assert quarantined.up and not quarantined.usable
    assert [event for event in AgentEvent if not quarantined.after(event).quarantined] == [AgentEvent.RESTARTED]
    assert quarantined.after(AgentEvent.RESTARTED) == AgentState(Liveness.UNANSWERED, Trust.TRUSTED)


def test_an_agent_has_room_for_two_tasks():
    agent = RemoteAgent(0, "a")
    assert agent.capacity() is Capacity.IDLE
    first = give(agent, 0)
    assert agent.capacity() is Capacity.BUSY
    give(agent, 1)
    assert agent.capacity() is Capacity.FULL
    agent.end_task(first, 0.5, succeeded=True)
    assert agent.capacity() is Capacity.BUSY


def test_trust_is_lost_by_a_stall_or_a_loss_and_won_back_by_a_timely_result():
    agent = RemoteAgent(0, "a")
    for seconds, succeeded, trusted in (2, True, False), (1.5, True, True), (0.1, False, False), (0.1, True, True):
        task = give(agent, 0)
        assert agent.overdue(seconds) == (seconds >= 1)
        agent.end_task(task, seconds, succeeded=succeeded)
        assert agent.state.trusted == trusted


def test_silence_allows_for_the_tasks_ahead_of_a_heartbeat():
    agent = RemoteAgent(0, "a", heard_at=0)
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
            agent.end_task(give(agent, number, now), now, succeeded=dice.random() >= losses)
            rates.append(agent.stall_rate(now))
        assert 0 <= min(rates) <= max(rates) < 1
        assert 0.7 * losses <= sum(rates) / len(rates) <= 1.1 * losses
        assert agent.stall_rate(now + 10 * STALL_MEMORY_SECONDS) < 0.001
