"""The order of introductions, and which links count as working. No socket is involved."""

from edge_agent.protocol import Introduced
from edge_master.cluster.mesh import FIRST_RETRY_SECONDS, MOST_LINKED, RESEND_SECONDS, Mesh, linked_team


def members(*indices):
    return {index: ("127.0.0.1", 6000 + index, "") for index in indices}


def pairs(*indices):
    return frozenset((a, b) for a in indices for b in indices if a != b)


def settle(mesh, now=0.0, cut=()):
    """Answer as agents would, until nothing more is due. Return the connections that were asked for."""
    asked, links = [], set(mesh.links)
    while due := dict(mesh.due(now)):
        asked += [(index, other) for index, message in due.items() for other in message.connect]
        links |= set(asked) - set(cut)
        message = next(iter(due.values()))
        for each in message.neighbours:
            mesh.on_reply(each.seat, Introduced(message.serial, tuple(a for a, b in links if b == each.seat)))
    return set(asked)


def linked(*indices):
    mesh = Mesh()
    mesh.set_members(members(*indices))
    assert settle(mesh) == mesh.links == pairs(*indices)
    return mesh


def test_nobody_connects_to_an_agent_that_has_not_acknowledged_its_neighbours():
    mesh = Mesh()
    mesh.set_members(members(0, 1, 2))
    first = dict(mesh.due(0))
    assert [message.connect for message in first.values()] == [()] * 3
    for index in 0, 1:
        mesh.on_reply(index, Introduced(first[0].serial, ()))
    mesh.on_reply(2, Introduced(first[0].serial - 1, (0, 1)))
    assert {index: message.connect for index, message in mesh.due(0.1)} == {0: (1,), 1: (0,)}
    assert {index: message.connect for index, message in mesh.due(RESEND_SECONDS + 0.1)} == {2: ()}
    assert not mesh.links


def test_a_whole_mesh_sends_nothing_more():
    mesh = linked(0, 1, 2)
    mesh.set_members(members(0, 1, 2))
    assert not list(mesh.due(1e6))


def test_only_the_links_of_an_agent_that_is_retested_or_comes_back_are_made_again():
    mesh = linked(0, 1, 2)
    mesh.retest(1)
    mesh.set_members(members(0, 1, 2))
    assert mesh.links == pairs(0, 2)
    assert settle(mesh) == pairs(0, 1, 2) - pairs(0, 2)
    mesh.set_members(members(0, 1))
    assert settle(mesh) == set() and mesh.links == pairs(0, 1)
    mesh.set_members(members(0, 1, 2))
    assert settle(mesh) == pairs(0, 1, 2) - pairs(0, 1)


def test_a_broken_link_is_tried_again_ever_more_rarely():
    mesh, cut = Mesh(), [(0, 2)]
    mesh.set_members(members(0, 1, 2))
    tried_at = [now for now in range(20) if settle(mesh, now, cut)]
    assert tried_at == [FIRST_RETRY_SECONDS * each for each in (0, 1, 3, 7)]
    assert mesh.links == pairs(0, 1, 2) - set(cut)
    assert settle(mesh, 100) == set(cut) and mesh.links == pairs(0, 1, 2)


def test_an_agent_cannot_vouch_for_strangers_and_the_mesh_has_a_limit():
    mesh = Mesh()
    mesh.set_members(members(*range(MOST_LINKED + 4)))
    due = dict(mesh.due(0))
    assert list(due) == list(range(MOST_LINKED))
    mesh.on_reply(0, Introduced(due[0].serial, (0, 1, MOST_LINKED)))
    mesh.on_reply(MOST_LINKED, Introduced(due[0].serial, (0,)))
    assert mesh.links == {(1, 0)}


def test_a_team_leaves_out_as_few_agents_as_it_can():
    whole = pairs(0, 1, 2, 3)
    assert linked_team([3, 1, 0], whole) == [3, 1, 0]
    assert linked_team([0, 1, 2, 3], whole - {(1, 2)}) == [0, 1, 3]
    assert linked_team([0, 1, 2, 3], whole - {(0, 1), (2, 0)}) == [1, 2, 3]
    assert linked_team(list(range(256)), pairs(7, 9)) == [7, 9]
    assert linked_team([2, 1], frozenset()) == [2]
    assert linked_team([], whole) == []
