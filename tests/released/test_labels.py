"""Files of labels that a release read rightly give the same names today.

Both versions' readers are called directly, since a command for each of thousands of files would take an hour.
"""

import json
import random
import re

READ = """
import json, pathlib
from edge_master.errors import OptionError
from edge_master.vision import labels
try:
    from edge_master.vision.numbering import settled
except ImportError:
    settled = lambda names, shapes: names
path, results = pathlib.Path("labels.txt"), []
for text, classes in json.loads(pathlib.Path("files.json").read_text()):
    path.write_bytes(text.encode())
    try:
        names = labels.read_labels(path)
        results.append([settled(names, {}), settled(names, {"scores": (1, classes)})])
    except OptionError as error:
        results.append(str(error))
print(json.dumps(results))
"""

WORDS = ("cat", "traffic light", "x", "crème", "label", "name", "one", "hot dog", "C#", "747", "tench, Tinca tinca")
# Names that look like some file's syntax. {0} is a word and {1} is a number.
SHAPES = (
    *("{0}", "{0}={1}", "{0} = {1}", "{0}|{1}", "{0}:{1}", "{0}: {1}", "{0} {1}", "{1} {0}", "{1}:{1}", "{1}|{1}"),
    *("{1} - {1}0", "{1}.00 {0}", "## {0}", "// {0}", "- {0}", "#ff000{1} {0}", "#{1}", "n0144076{1} {0}", "{0} | tag"),
    *("<{0}>", "({0})", "[{0}]", "{0} {{", '"{0}', '{0} {1}"', "{0}:", "names={0}", "{0} = ['"),
)
ODD = (
    *("sep=", "item {", "}", "```", "<!--", "<html>", "names:", "labels:", "classes:", "#", "//", "-", "(", ")", "()"),
    *("1 | one", "1|one", "1e1 cells", "/m/01 tag", "0", "1", "names = x"),
)
LAYOUTS = ("{0}", "{1} {0}", "{1}: {0}", "{1},{0}", "{1}\t{0}", "{1}) {0}", '{1};"{0}"', "{0},{1}", "{0}\t{1}")
TITLES = ("", "", "", "# my classes\n", "My classes\n", "Classes:\n")


def samples(count):
    """Yield files' texts, each with the names that its author meant."""
    rng = random.Random(0)
    for _ in range(count):
        words, first, usual = rng.sample(WORDS, rng.randint(1, 6)), rng.randint(0, 1), rng.choice(SHAPES)
        mixed = rng.choice((0, 0.3, 1))
        names = [
            (rng.choice(ODD) if rng.random() < 0.4 else rng.choice(SHAPES).format(word, number))
            if rng.random() < mixed
            else usual.format(word, number)
            for number, word in enumerate(words, first)
        ]
        names = [name.strip() for name in names]
        if rng.random() < 0.1:
            yield json.dumps([f"{name}\u2028" for name in names], ensure_ascii=False), names
            continue
        layout, start = rng.choice(LAYOUTS) if rng.random() < 0.4 else "{0}", rng.randint(0, 1)
        lines = [layout.format(name, number) for number, name in enumerate(names, start)]
        if all(re.match(r"\d *\||\d - ", line) for line in lines) or re.fullmatch(r"\w+:(\n- .*)+", "\n".join(lines)):
            continue  # The whole file shows a syntax that the release lacked: "0 - cat", "0|cat", or YAML's list.
        yield rng.choice(TITLES) + rng.choice(("\n", "\r\n")).join(lines) + rng.choice(("", "\n", "\n\n")), names


def test_what_the_release_read_rightly_is_read_the_same(release, today, tmp_path):
    files = list(samples(3000))
    (tmp_path / "files.json").write_text(json.dumps([(text, len(names)) for text, names in files]))
    before, after = (json.loads(version.python("-c", READ, cwd=tmp_path).stdout) for version in (release, today))
    right = [
        (text, old, new) for (text, names), old, new in zip(files, before, after, strict=True) if old == [names] * 2
    ]
    assert len(right) > len(files) / 2
    assert [(text, new) for text, old, new in right if new != old] == []
