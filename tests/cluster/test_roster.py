import pytest

from edge_agent.curve import new_keys
from edge_master.cluster.roster import Member, Roster, make_roster
from edge_master.errors import ClusterError

GATEWAY, KEY = new_keys(), new_keys().public


def test_loopback_needs_no_keys():
    roster = make_roster(["localhost", "127.0.0.1:7", "[::1]:8"], reply="127.0.0.1")
    assert [member.address for member in roster.members] == ["localhost:5580", "127.0.0.1:7", "[::1]:8"]
    assert (roster.keys, roster.reply) == (None, ("127.0.0.1", 0))


def test_insecure_allows_a_network_without_keys():
    assert make_roster(["pi"], reply="0.0.0.0:9", insecure=True) == Roster((Member("pi", 5580),), None, ("0.0.0.0", 9))


@pytest.mark.parametrize("insecure", [False, True])
def test_keys_that_are_there_stay_on(insecure):
    roster = make_roster(["pi"], public_keys=[KEY], keys=GATEWAY, insecure=insecure)
    assert roster == Roster((Member("pi", 5580, KEY),), GATEWAY, None)


def test_the_largest_cluster():
    assert len(make_roster(f"localhost:{port}" for port in range(1, 257)).members) == 256


@pytest.mark.parametrize(
    ("addresses", "options", "message"),
    [
        ([], {}, "no agents"),
        ("localhost", {}, "must be a list"),
        (None, {}, "must be a list"),
        ([("localhost", 5580)], {}, "must be text"),
        (["local host"], {}, "not an address"),
        (["localhost:0"], {}, "no agent can be reached"),
        (["0.0.0.0"], {"insecure": True}, "no agent can be reached"),
        (["localhost", "127.0.0.1:5580"], {}, "listed twice"),
        (["Pi", "pi.:5580"], {"insecure": True}, "listed twice"),
        ([f"localhost:{port}" for port in range(1, 258)], {}, "at most 256"),
        (["localhost", "pi"], {}, "pi:5580 is not on loopback.*--insecure"),
        (["localhost"], {"reply": "0.0.0.0:5581"}, "reply address 0.0.0.0 is not on loopback"),
        (["localhost"], {"reply": "5581"}, "reply address '5581' is not an address"),
        (["a", "b"], {"public_keys": [KEY, None], "keys": GATEWAY, "insecure": True}, "b:5580 has no public_key"),
        (["a"], {"keys": GATEWAY, "insecure": True}, "a:5580 has no public_key"),
        (["a"], {"public_keys": [KEY], "insecure": True}, "the gateway has none"),
        (["a"], {"public_keys": [KEY[1:]], "keys": GATEWAY}, "is not a key"),
        (["a", "b"], {"public_keys": [KEY], "keys": GATEWAY}, "one for each"),
    ],
)
def test_an_unusable_roster_is_refused(addresses, options, message):
    with pytest.raises(ClusterError, match=message):
        make_roster(addresses, **options)
