import codecs
import random

import numpy as np
import pytest

from edge_master.errors import OptionError
from edge_master.vision import label_lines, labels, texts
from edge_master.vision.labels import label_of, read_labels
from edge_master.vision.numbering import settled
from edge_master.vision.processor import Frame
from tests.support.detectors import described, processor
from tests.support.models import Net

NAMES = ("person", "traffic light", "crème brûlée")
FORMS = {
    "plain": "person\ntraffic light\ncrème brûlée\n",
    "untidy": "# classes\n\n  person \t\n\ntraffic light\u00a0\ncrème brûlée\n\n\n",
    "numbered": "0 person\n1 traffic light\n2 crème brûlée",
    "out of order": "2\tcrème brûlée\n0\tperson\n1\ttraffic light",
    "colons": "0: 'person'\n1: 'traffic light'\n2: 'crème brûlée'",
    "from one": "1. person\n2. traffic light\n3. crème brûlée",
    "spreadsheet": 'id;name\n0;person\n1;"traffic light"\n2;crème brûlée\n;\n',
    "titled": 'sep=,\nMy classes\n"id","name"\n"0","person"\n"1","traffic light"\n"2","crème brûlée"',
    "number last": "name,id\nperson,0\ntraffic\u00a0light,1\ncrème brûlée,2",
    "list": '[\n"person",\n"traffic light",\n"crème brûlée"\n]',
    "table": '{"1": "traffic light", "0": "person", "2": "crème brûlée"}',
    "by name": '{"traffic light": 1, "person": 0, "crème brûlée": 2}',
    "config": '{"model_type": "vit", "id2label": {"0": "person", "1": "traffic light", "2": "crème brûlée"}}',
    "keras": '{"0": ["n01", "person"], "1": ["n02", "traffic light"], "2": ["n03", "crème brûlée"]}',
    "python": "{0: 'person',\n 1: 'traffic light',\n 2: 'crème brûlée',}",
    "assigned": "# mine\nCLASSES = ('person', 'traffic light',\n 'crème brûlée')",
    "double-spaced": "person\n\ntraffic light\n\ncrème brûlée\n",
    "one line": "person, traffic light, crème brûlée",
    "titled column": 'My classes\n""\nname\nperson\n"traffic\nlight"\ncrème brûlée',
    "floats": "```csv\n0.0,person\n1.00E+00,traffic light\n\uff12,crème brûlée\n```\n",
    "one column": "name\nperson\ntraffic light\ncrème brûlée",
    "background first": "__background__\nperson\ntraffic light\ncrème brûlée",
    "synsets": "n01440764,person\nn01443537,traffic light\nn01484850,crème brûlée",
    "open images": "/m/01g317,person\n/m/015qff,traffic light\n/m/0x_1,crème brûlée",
    "audioset": 'index,mid,display_name\n0,/m/0,person\n2,/m/2,"crème brûlée"\n1,/m/1,traffic light',
    "no heading": "0,/m/0,person,12\n1,/m/1,traffic light,7\n2,/m/2,crème brûlée,7",
    "foreign heading": "Nummer;Farbe;Klasse\n1;#ff0000;person\n2;#00ff00;traffic light\n3;#0000ff;crème brûlée",
    "heading from one": "ClassId,SignName\n1,person\n2,traffic light\n3,crème brûlée",
    "pandas": ",label,count\n0,person,2\n1,traffic light,1\n2,crème brûlée,0",
    "colours": "name, r, g, b\nperson, 64, 128, 64\ntraffic light, 192, 0, 128\ncrème brûlée, 0, 128, 192",
    "markdown": "| id | name |\n|---|---|\n| 0 | person |\n| 1 | traffic light |\n| 2 | crème brûlée |",
    "space, number": "name id\ntraffic light 1\nperson 0\ncrème brûlée 2",
    "pairs": '[["traffic light", 1], ["person", 0], ["crème brûlée", 2]]',
    "coco": '{"categories": [{"id": 7, "name": "crème brûlée"}, {"id": 1, "name": "person", "supercategory": "x"},'
    '{"id": 3, "name": "traffic light"}]}',
    "ultralytics": "path: D:\\data\nnames:\n  0: person  # us\n  2: crème brûlée\n  1: traffic light\ndownload: |\n  x",
    "roboflow": "train: ../train\nnc: 3\nnames: ['person', 'traffic light',\n  crème brûlée]\nroboflow:\n  version: 1",
    "paddle": "arch: YOLO\nlabel_list:\n- person\n- traffic light\n- crème brûlée",
    "pbtxt": 'item {\n name: "/m/01"\n id: 1\n display_name: "person"\n keypoints { id: 0 label: "nose" }\n}\n'
    "item { id: 3, name: 'cr\\303\\250me brûlée' }\nitem { id: 2 name: 'traffic light' }",
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="labels.txt", classes=0):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return settled(read_labels(tmp_path / name), {"scores": (1, classes)} if classes else {})

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_in_every_encoding_with_every_line_ending(read, form):
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le"):
        for mark in ("\ufeff", "")[: 1 if "32" in encoding else 2]:
            for ending in ("\n", "\r\n", "\r"):
                assert read((mark + FORMS[form].replace("\n", ending)).encode(encoding), classes=3) == NAMES


@pytest.mark.parametrize(
    "names",
    [
        *(
            ("0", "1", "2"),
            ("n01440764 tench, Tinca tinca", "n01443537 goldfish"),
            ("20 km/h", "30 km/h", "50 mph"),
            ("1 euro", "2 euro"),
            ("0.5 l", "1.5 l"),
            ("[blank]", "a"),
        ),
        *(("0 fingers", "1 finger", "2 fingers", "fist"), ("<?>", "a"), ("<!>", "a"), ("(", ")", "+")),
        *(("camera 0", "door 1"), ("label, tag", "box, crate"), ("label, tag", "box, crate, case")),
        *(("tench, Tinca tinca",), ("0 km/h", "30 km/h", "50 mph", "stop"), ("other", "1:1", "2:3")),
        *(("win 2:0", "draw 1:1"), ("1.00 euro", "2.00 dollar"), ("none", "1. class", "2. grade")),
        ("species, kind", "4, four", "dog, hound"),
        *(("fist", "1 finger", "2 fingers"), ("zone 1", "gate 2"), ("level 0", "level 1"), ("#1", "#", "C#")),
        *(("0 - 2", "4 - 6", "8 - 12"), ("0 to 9", "10 to 19", "20 to 29", "over 30")),
        *(("ratio 1:1", "ratio 3:2", "ratio 4:3"), ("grade 0", "stage 1", "stage 2")),
        *(("tench, Tinca tinca", "goldfish, Carassius auratus"), ("bag", "label, tag", "box", "tin")),
    ],
)
def test_names_that_only_look_numbered_or_structured(read, names):
    assert read("\n".join(names)) == names


def test_numbered_lines_may_look_like_ranges_or_ratios(read):
    assert read("0: 30\n1: 50\n2: 70") == ("30", "50", "70")
    assert read("zone 2,1\nzone 1,0") == ("zone 1", "zone 2")


def test_gaps_in_the_numbers_stay(read):
    for text in ("0 person\n2 car", "0,person\n1,\n2,car", '["person", null, "car"]'):
        assert [label_of(read(text), index) for index in range(4)] == ["person", "class 1", "car", "class 3"]


@pytest.mark.parametrize(
    ("text", "shape", "names", "said"),
    [
        ("a\nb\n\nc\n", (1, 4), ("a", "b", "", "c"), ""),
        ("a\nb\n\nc\n", (1, 3), ("a", "b", "c"), ""),
        ("a\nb\n\nc\n", (1, 8, 8400), ("a", "b", "", "c"), ""),
        ("a\nb\n\nc\n", (1, 25200, 8), ("a", "b", "c"), ""),
        ("a\nb\n\nc\n", (1, 300, 6), ("a", "b", "", "c"), "blank line"),
        ("\na\nb\n", (1, 3), ("", "a", "b"), ""),
        ("1 a\n2 b", (None, 3), ("", "a", "b"), ""),
        ("1 a\n2 b", (1, 300, 6), ("a", "b"), "numbered from 1"),
        ("1 a\n2 b\n3 c", (1, 8, 6300), ("a", "b", "c"), ""),
        ("1 a\n3 b", (1, 3), ("a", "", "b"), ""),
        ("label\nbox", (1, 2), ("label", "box"), ""),
        ("label\nbox", (1, 300, 6), ("label", "box"), "heading"),
        ("name\na\nb\nc", (1, 25200, 8), ("a", "b", "c"), ""),
        ("label\nbox\ntin", (1, 2), ("box", "tin"), ""),
        ("camera 0\ndoor 1", (1, 2), ("camera 0", "door 1"), "part of its name"),
        ("label, tag\nbox, crate", (1, 300, 6), ("label, tag", "box, crate"), "heading"),
        ("name, kind\ncat, pet\ncow, stock", (1, 2), ("cat", "cow"), ""),
        ("fist\n0 fingers\n1 finger", (1, 3), ("fist", "0 fingers", "1 finger"), ""),
        ("x=0\ny=1\nz=2", (1, 3), ("x=0", "y=1", "z=2"), "part of its name"),
        ("a|0", (1, 300, 6), ("a|0",), "part of its name"),
        ("1 | one", (1, 300, 6), ("1 | one",), "part of its name"),
        ("0 - 1\n1 - 2", (1, 2), ("0 - 1", "1 - 2"), "part of its name"),
        ("0 | a\n1 | b", (1, 2), ("a", "b"), ""),
        ("0 a\n1 b\n1 c\n2 d", (1, 4), ("0 a", "1 b", "1 c", "2 d"), "give '1 b' a number"),
        ("0,a\n1,b\nc\n3,d", (1, 4), ("0,a", "1,b", "c", "3,d"), "give 'c' a number"),
        ("0 fingers,0\n1 finger,1\nfist,2\n3 fingers,3", (1, 4), ("0 fingers", "1 finger", "fist", "3 fingers"), ""),
        ("## big\na\n// slash", (1, 3), ("## big", "a", "// slash"), ""),
        ("## big\na\nb", (1, 2), ("a", "b"), ""),
        ("## big\na\nb", (1, 300, 6), ("## big", "a", "b"), "start a comment with"),
        ("// mine\n0,a\n## more\n1,b", (1, 300, 6), ("a", "b"), ""),
        ("- minus\n- dash", (1, 2), ("- minus", "- dash"), "before each name"),
        ("#ff0000 red\n#00ff00 green", (1, 2), ("#ff0000 red", "#00ff00 green"), "before each name"),
        ("sep=\nitem {", (1, 2), ("sep=", "item {"), ""),
        ("item {\n}", (1, 2), ("item {", "}"), ""),
        ("CLASSES = ['a',\n'b'", (1, 300, 6), ("CLASSES = ['a'", "b"), "as Python they fail"),
        ("???\na\nb", (1, 2), ("a", "b"), "left out"),
        ("a\n" * 1000, (1, 1001), ("background", *"a" * 1000), "background"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_the_models_classes_settle_a_doubt_or_it_is_said(tmp_path, caplog, text, shape, names, said):
    (tmp_path / "labels.txt").write_text(text)
    assert settled(read_labels(tmp_path / "labels.txt"), {"output": shape}) == names
    assert said in caplog.text and bool(said) == bool(caplog.text)


@pytest.mark.parametrize(
    ("text", "third", "said"),
    [("a\nb\n\nc\nd", "c", ""), ("a\nb\n\nc\nd\ne", "d", ""), ("a\nb\nc\nd", "d", "4 labels for 5 classes")],
)
def test_a_models_answers_have_the_settled_names(tmp_path, caplog, text, third, said):
    (tmp_path / "labels.txt").write_text(text)
    net = Net()
    model = net.done(net.op("Flatten", net.op("GlobalAveragePool", net.conv(net.input((1, 3, 8, 8)), 3, 5))))[0]
    reader = processor(described(model, {}), labels=tmp_path / "labels.txt")
    answer = reader.answer(Frame({}), {model.graph.output[0].name: np.float32([[0, 0, 0, 9, 0]])})
    assert answer.top[0].label == third
    assert said in caplog.text and bool(said) == bool(caplog.text)


def test_names_that_look_like_other_values_stay_names(read):
    assert read("names: [no, on, null, 007, 1.10]", "data.yaml") == ("no", "on", "null", "007", "1.10")
    assert read("names: {0: 1, 1: 0}", "data.yml") == ("1", "0")
    assert read('[["n02690373", "747"], ["n01440764", "tench"]]') == ("747", "tench")
    assert read('{"0": "a", "0": "a"}') == read("classes:\n0: a\n1: b")[:1] == ("a",)
    assert read('{"1": 0, "10": 1, "2": 2}') == ("1", "10", "2")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", NAMES),
        ("cp1252", ("Fußgänger", "child’s toy")),  # noqa: RUF001
        ("cp1250", ("człowiek", "samochód", "żółw")),
        ("cp1251", ("кошка", "собака", "человек")),
        ("gbk", ("猫", "狗", "人", "自行车", "汽车")),
        ("cp932", ("猫", "犬", "自転車", "トラック")),
        ("cp949", ("고양이", "개", "사람", "자동차")),
    ],
)
def test_a_legacy_code_page_is_guessed_and_the_guess_is_shown(read, caplog, encoding, names):
    assert read("\r\n".join(names).encode(encoding)) == names
    assert "save it as UTF-8" in caplog.text and any(repr(name) in caplog.text for name in names)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt", b"", "names no class"),
        ("a.json", codecs.BOM_UTF8 + b" \n", "names no class"),
        ("a.txt", "thé\n".encode() + "café\n".encode("cp1252"), "line 2 is not UTF-8 text; save the file as UTF-8"),
        ("a.txt", bytes(64), "not text"),
        ("a.txt", b"person\0\ncar\n", "not text"),
        ("a.txt", '["a", "b"', "neither JSON"),
        ("a.json", "[" * 100_000, "neither JSON"),
        ("a.json", "[print('run')]", "neither JSON"),
        ("a.json", '{"a": "b"}', "list of names"),
        ("a.json", '[{"id": 1}]', "must be text"),
        ("a.json", '{"9999999": "a"}', "limit"),
        ("a.json", '{"0": "a", "0": "b"}', "0 is given twice"),
        ("a.json", '{"a": 0, "b": 0}', "0 is given twice"),
        ("a.csv", "id,name\n0,a\n1,b\n,c", "no class number"),
        ("a.csv", "name,id\na,0\nb,c,1\nd,2", "more cells"),
        ("a.yaml", "nc: 3\nnames: [a, b]", "nc is 3"),
        ("a.yaml", "names:\n 0: a\n 0: b", "0 is given twice"),
        ("a.yaml", "train: images", 'under "names"'),
        ("a.yaml", "- " * 5000, "not YAML"),
        ("a.pbtxt", "item { name: 'a' }", "no id"),
        ("a.pbtxt", "item {" + "a {" * 5000, "not a label map"),
        ("obj.data", "classes = 2\nnames = data/obj.names", "obj.names"),
        ("a.txt", "<!DOCTYPE html>\n<html>", "HTML"),
        ("a.xlsx", b"PK\x03\x04\x14", "spreadsheet"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_an_unusable_file_names_its_fault(read, name, content, cause):
    with pytest.raises(OptionError, match=f"{name}': .*{cause}"):
        read(content, name)


def test_size_limits_and_a_missing_file(read, tmp_path, monkeypatch):
    for name, content in (
        ("a.yaml", "names:\n" + "- a\n" * labels.MAX_MARKUP),
        ("a.txt", "a\n" * (label_lines.MAX_LINES + 1)),
        ("a.txt", "a" * 60_000),
    ):
        with pytest.raises(OptionError, match=r"(longer|more) than"):
            read(content, name)
    monkeypatch.setattr(texts, "MAX_LITERAL", 10)
    with pytest.raises(OptionError, match="not JSON"):
        read(FORMS["python"])
    monkeypatch.setattr(texts, "MAX_BYTES", 10)
    with pytest.raises(OptionError, match="larger than"):
        read(FORMS["plain"])
    with pytest.raises(OptionError, match="No such file"):
        read_labels(tmp_path / "absent.txt")


@pytest.mark.filterwarnings("ignore:invalid .*escape")
def test_damaged_files_give_names_or_a_one_line_refusal(read):
    rng, outcomes = random.Random(0), set()
    for _ in range(1000):
        text = list(rng.choice(list(FORMS.values())))
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.randint(0, 4)] = rng.choices(
                "\n\n\t ,;:|\"'{}[]()#-=&*!\\019a²\x0c\x85", k=rng.randint(0, 3)
            )
        try:
            names = read("".join(text), rng.choice(["a.txt", "a.txt", "a.yaml", "a.json"]), classes=3)
        except OptionError as error:
            assert "\n" not in str(error)
            outcomes.add("refused")
        else:
            assert names and all(type(name) is str and "\n" not in name for name in names)
            outcomes.add("read")
    assert outcomes == {"read", "refused"}
