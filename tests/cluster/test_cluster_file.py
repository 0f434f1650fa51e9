import pytest

from edge_agent.curve import new_keys, write_key_file
from edge_master.cluster.cluster_file import read_cluster
from edge_master.cluster.roster import Member, Roster
from edge_master.errors import ClusterError

GATEWAY, FIRST, SECOND = new_keys(), new_keys().public, new_keys().public
KEYED = f"""\
format = 1

[gateway]
key_file = "gateway.key"
reply = "0.0.0.0:5581"

[[agent]]
address = "pi1.local"
public_key = "{FIRST}"

[[agent]]
address = "[fd00::2]:6000"
public_key = "{SECOND}"
"""
KEYLESS = 'format = 1\n[[agent]]\naddress = "pi1.local"\n'


@pytest.fixture
def read(tmp_path):
    write_key_file(tmp_path / "gateway.key", GATEWAY)

    def read(text, codec="utf-8", **options):
        (tmp_path / "cluster.toml").write_bytes(text.encode(codec))
        return read_cluster(str(tmp_path / "cluster.toml"), **options)

    return read


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_the_file_reads_the_same_from_any_editor(read, codec, line_end):
    members = (Member("pi1.local", 5580, FIRST), Member("fd00::2", 6000, SECOND))
    assert read(KEYED.replace("\n", line_end), codec) == Roster(members, GATEWAY, ("0.0.0.0", 5581))


def test_options_override_the_reply_address_but_not_the_keys(read):
    roster = read(KEYED, reply="10.0.0.1:7", insecure=True)
    assert (roster.reply, roster.keys) == (("10.0.0.1", 7), GATEWAY)


def test_a_file_without_keys_works_when_insecure(read):
    assert read(KEYLESS, insecure=True) == Roster((Member("pi1.local", 5580),))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (KEYLESS, "needs keys"),
        ("format = 1", "no agents"),
        (KEYLESS.replace("[[agent]]", "[agent]"), "double brackets"),
        (KEYED.replace("[gateway]", "[[gateway]]"), "'gateway' must be a table"),
        (KEYED.replace("[[agent]]", "[[agents]]"), "did you mean 'agent'"),
        (KEYED.replace("format = 1", "format = 3"), "format 3 .* format 1"),
        (KEYED.replace('address = "[', 'adress = "['), r"'adress' in \[\[agent\]\] number 2 .* 'address'"),
        (KEYED.replace('address = "pi1.local"', ""), r"'address' in \[\[agent\]\] number 1 is missing"),
        (KEYED.replace(":6000", ":60000000"), r"'address' in \[\[agent\]\] number 2 is wrong"),
        (KEYED.replace("0.0.0.0:5581", "5581"), r"'reply' in \[gateway\] is wrong"),
        (KEYED.replace('"pi1.local"', "pi1.local"), "line 8"),
        (KEYED.replace(FIRST, FIRST[:39]), "public_key of the agent pi1.local:5580"),
        (KEYED.replace("key_file", "# key_file"), "key_file"),
        (KEYED.replace("gateway.key", "lost.key"), "cannot read .*lost.key"),
    ],
    ids=lambda value: "" if value.startswith("format =") else value,
)
def test_a_mistake_names_the_file_and_the_key_or_line(read, tmp_path, text, message):
    with pytest.raises(ClusterError, match=message) as caught:
        read(text)
    assert str(tmp_path) in str(caught.value) and "\n" not in str(caught.value)


def test_a_missing_file_or_a_folder_is_an_error(tmp_path):
    for path in (tmp_path / "none.toml", tmp_path):
        with pytest.raises(ClusterError, match="cannot read"):
            read_cluster(path)
