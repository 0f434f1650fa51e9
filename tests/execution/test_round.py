"""The round's logic: short event scripts, then seeded random histories."""

import math
import random

import pytest

from edge_master.cluster.snapshots import Availability, Capacity
from edge_master.execution.round import ComputeLocally, Finish, Round, RoundSpec, Send, Wait
from edge_master.experiments.baselines import WaitForStragglers

GRAPHS = {share: f"graph {share}" for share in range(8)}


def coded(agents, needed, *, pinned=True, **more):
    """Any `needed` shares and parts finish it."""

    def missing(held, parts):
        lacking = max(0, needed - len(held) - len(parts))
        return tuple(part for part in range(needed) if part not in parts)[:lacking]

    return RoundSpec(
        {share: (share,) if pinned else tuple(range(agents)) for share in range(agents)}, GRAPHS, missing, **more
    )


def tiled(agents, *, own=(), **more):
    takers = {
        tile: (tile, *(agent_index for agent_index in range(agents) if agent_index != tile)) for tile in range(agents)
    }
    tiles = {*takers, *own}
    return RoundSpec(takers, GRAPHS, lambda held, parts: tuple(sorted(tiles - held - parts)), own, resend=True, **more)


def offers(*agent_indices, room=Capacity.IDLE, trusted=True):
    return dict.fromkeys(agent_indices, Availability(room, frozenset(GRAPHS.values()), trusted))


def dealt(spec, offered):
    """A round that has sent all it can at time 0, due at time 1, and its next instruction."""
    round_ = Round(spec)
    while isinstance(instruction := round_.decide(0, offered), Send):
        round_.on_sent(instruction.agent_index, instruction.share, 1)
    return round_, instruction


def test_asking_for_the_next_send_starts_no_local_part():
    round_, offered = Round(coded(2, 2, gateway_parts=(2,))), offers(0, 1)
    for share in (0, 1):
        assert round_.next_send(0, offered) == Send(share, share)
        round_.on_sent(share, share, 1)
    assert round_.next_send(0, offered) is None
    assert round_.decide(0, offered) == ComputeLocally(2)


def test_the_first_results_finish_a_coded_round():
    round_, instruction = dealt(coded(3, 2), offers(0, 1, 2))
    assert (set(round_.in_flight), instruction) == ({(0, 0), (1, 1), (2, 2)}, Wait(1))
    round_.on_result(2, 2, used=True)
    round_.on_result(0, 0, used=True)
    assert round_.decide(0.5, offers(0, 1, 2)) == Finish()


def test_the_gateway_steps_in_at_the_deadline_for_what_is_missing():
    round_, _ = dealt(coded(3, 2), offers(0, 1, 2))
    round_.on_result(0, 0, used=True)
    assert round_.decide(0.9, offers(0, 1, 2)) == Wait(1)
    assert round_.decide(1, offers(0)) == ComputeLocally(0)
    assert round_.decide(1, offers(0)) == Wait(math.inf)
    round_.on_computed(0)
    assert round_.decide(2, offers(0)) == Finish()


def test_a_late_result_still_counts_while_the_gateway_computes():
    round_, _ = dealt(coded(1, 1), offers(0))
    assert round_.decide(1, {}) == ComputeLocally(0)
    round_.on_result(0, 0, used=True)
    assert round_.decide(1, {}) == Finish()


def test_losses_beyond_the_tolerance_are_made_up_at_once():
    round_, _ = dealt(coded(3, 2), offers(0, 1, 2))
    round_.on_lost(0, 0)
    assert round_.decide(0.1, offers(0, 1, 2)) == Wait(1)
    round_.on_lost(1, 1)
    assert round_.decide(0.1, offers(0, 1, 2)) == ComputeLocally(0)


def test_a_result_that_awaits_its_check_is_not_late():
    round_, _ = dealt(coded(1, 1), offers(0))
    round_.on_arrived(0, 0)
    assert isinstance(round_.decide(5, {}), Wait)
    round_.on_lost(0, 0)
    assert round_.decide(5, {}) == ComputeLocally(0)


def test_an_agent_that_was_late_gets_work_but_is_not_waited_for():
    round_, instruction = dealt(coded(1, 1), offers(0, trusted=False))
    assert (set(round_.in_flight), instruction) == ({(0, 0)}, ComputeLocally(0))


def test_a_full_agent_gets_its_share_when_it_has_room():
    round_, instruction = dealt(coded(1, 1), offers(0, room=Capacity.FULL))
    assert instruction == Wait(math.inf)
    assert round_.decide(0, offers(0, room=Capacity.BUSY)) == Send(0, 0)


def test_a_suspect_agent_gets_a_share_when_the_trusted_ones_are_full():
    spec = RoundSpec({0: (0, 1)}, GRAPHS, lambda held, parts: () if held or parts else (0,))
    assert Round(spec).decide(0, offers(0, room=Capacity.FULL) | offers(1, trusted=False)) == Send(1, 0)
    assert Round(spec).decide(0, offers(0, room=Capacity.BUSY) | offers(1, trusted=False)) == Send(0, 0)


def test_the_best_shares_go_to_the_agents_that_are_there():
    round_, _ = dealt(coded(4, 2, pinned=False), offers(2, 3))
    assert set(round_.in_flight) == {(2, 0), (3, 1)}


def test_an_answer_that_was_not_asked_for_counts_for_nothing():
    round_, _ = dealt(coded(2, 2), offers(0, 1))
    assert not round_.needs(0, 1)
    round_.on_result(0, 1, used=True)
    assert not round_.received


def test_a_late_tile_goes_to_an_agent_that_has_finished_and_the_first_answer_wins():
    round_, _ = dealt(tiled(2), offers(0, 1))
    round_.on_result(0, 0, used=True)
    assert round_.decide(1, offers(0)) == Send(0, 1)
    round_.on_sent(0, 1, 2)
    round_.on_result(1, 1, used=True)
    assert not round_.needs(0, 1)
    assert round_.decide(1.5, offers(0, 1)) == Finish()


def test_a_baseline_waits_for_the_late_and_stands_in_for_the_dead():
    policy, round_ = WaitForStragglers(), Round(coded(1, 1))
    round_.on_sent(0, 0, policy.deadline(1))
    late = Availability(Capacity.BUSY, frozenset(GRAPHS.values()), trusted=False, overdue=True)
    assert round_.decide(99, {0: policy.admit(late)}) == Wait(math.inf)
    round_.on_lost(0, 0)
    assert round_.decide(99, {}) == ComputeLocally(0)


class World:
    """Agents that answer, fail, die or never answer, some still at other rounds' tasks."""

    def __init__(self, dice, agents):
        self.dice, self.now = dice, 0.0
        self.up = {agent_index for agent_index in range(agents) if dice.random() < 0.8}
        self.trusted = {agent_index: dice.random() < 0.8 for agent_index in self.up}
        self.holds = {
            agent_index: frozenset(GRAPHS[share] for share in range(agents) if dice.random() < 0.9)
            for agent_index in self.up
        }
        self.tasks = {}  # (agent index, share) → due; the shares of other rounds are negative
        self.events = []
        for agent_index in sorted(self.up):
            for other in range(dice.choice([0, 0, 1, 2])):
                self.give(agent_index, -1 - other)

    def give(self, agent_index, share):
        due = self.tasks[agent_index, share] = self.now + self.dice.uniform(0.5, 1.5)
        if fate := self.dice.choice(["answer", "answer", "answer", "lose", "die", None]):
            self.events.append((self.now + self.dice.uniform(0, 2), fate, agent_index, share))
        return due

    def offers(self):
        dues = {
            agent_index: [due for (holder, _), due in self.tasks.items() if holder == agent_index]
            for agent_index in self.up
        }
        return {
            agent_index: Availability(Capacity(len(held)), self.holds[agent_index], self.trusted[agent_index])
            for agent_index, held in dues.items()
            if all(due > self.now for due in held)
        }

    def wait(self, until, round_):
        """As the driver does, it also wakes when any task falls due."""
        dues = [due for due in self.tasks.values() if due > self.now]
        self.now = min([until, *dues, *(event[0] for event in self.events)])
        assert self.now < math.inf, "it waits for ever"
        for event in [event for event in self.events if event[0] <= self.now]:
            self.events.remove(event)
            _, fate, agent_index, share = event
            if fate == "computed":
                round_.on_computed(share)
            elif fate == "die":
                self.up.discard(agent_index)
                for task in [task for task in self.tasks if task[0] == agent_index]:
                    del self.tasks[task]
                    round_.on_lost(*task)
            elif self.tasks.pop((agent_index, share), None) is not None:
                if fate == "lose":
                    round_.on_lost(agent_index, share)
                else:
                    round_.on_result(agent_index, share, used=round_.needs(agent_index, share))


@pytest.mark.parametrize("kind", ["pinned", "free", "tiled"])
def test_every_history_ends_with_no_wasted_or_forbidden_step(kind):
    helped = 0
    for seed in range(1500):
        dice = random.Random(seed)
        agents = dice.randint(1, 7)
        if kind == "tiled":
            spec = tiled(agents, own=dice.choice([(), (agents,)]))
        else:
            spec = coded(
                agents, dice.randint(1, agents), pinned=kind == "pinned", gateway_parts=dice.choice([(), (0,)])
            )
        world, round_, sent = World(dice, agents), Round(spec), set()
        for _ in range(300):
            offered = world.offers()
            match round_.decide(world.now, offered):
                case Send(agent_index, share):
                    assert offered[agent_index].capacity is not Capacity.FULL, seed
                    assert (
                        spec.digests[share] in offered[agent_index].loaded and agent_index in spec.candidates[share]
                    ), seed
                    assert (agent_index, share) not in sent and share not in round_.received, seed
                    sent.add((agent_index, share))
                    round_.on_sent(agent_index, share, world.give(agent_index, share))
                case ComputeLocally(part):
                    assert not any(event[1] == "computed" for event in world.events), seed
                    timely = {
                        share
                        for agent_index, share in round_.in_flight
                        if agent_index in offered
                        and offered[agent_index].trusted  # an offer means that nothing of its is overdue
                    }
                    assert part not in round_.computed, seed
                    assert part in spec.gateway_parts or part in spec.missing(
                        round_.received | timely, round_.computed
                    ), seed
                    world.events.append((world.now + dice.uniform(0, 1), "computed", -1, part))
                case Wait(until):
                    assert until > world.now, seed
                    world.wait(until, round_)
                case Finish():
                    assert not spec.missing(round_.received, round_.computed), seed
                    break
        else:
            pytest.fail(f"history {seed} never ends")
        helped += not round_.computed.issubset(spec.gateway_parts)
    assert 100 < helped < 1400


def test_a_late_whole_frame_goes_to_one_more_agent_and_then_to_the_gateway():
    spec = RoundSpec({0: (0, 1, 2)}, GRAPHS, lambda held, parts: () if held or parts else (0,), resend=True, attempts=2)
    round_, instruction = dealt(spec, offers(0, room=Capacity.FULL) | offers(1, 2))
    assert (round_.asked, instruction) == ({1}, Wait(1))
    assert round_.decide(1, offers(0, 2, room=Capacity.FULL)) == Wait(math.inf)
    assert round_.decide(1, offers(0, room=Capacity.FULL) | offers(2)) == Send(2, 0)
    round_.on_sent(2, 0, 2)
    assert round_.decide(2, offers(0)) == ComputeLocally(0)
