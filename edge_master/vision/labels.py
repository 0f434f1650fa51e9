"""Reads class names from the common kinds of list, table and config."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from edge_master.errors import OptionError, one_line
from edge_master.vision.label_lines import INDEX_KEYS, NAME_KEYS, labels_from_lines
from edge_master.vision.numbering import Labels as Labels
from edge_master.vision.numbering import by_number, either
from edge_master.vision.texts import parse_literal, read_text, unique_keys

MAX_MARKUP = 256 << 10  # characters of YAML or pbtxt, whose parsers are slow; ImageNet's YAML has a sixth of it

_WRAPPERS = (
    *("id2label", "names", "labels", "label_names", "classes", "class_names", "categories", "label_list"),
    *("label2id", "class_to_idx", "class_indices"),
)
_COMMENTS = re.compile(r"(?:\s*+(?:#|//).*+)*+\s*+")
_JSON = re.compile(r"""\s*+(?:\{|\[\s*+["'\[\]{])""")
_LITERAL = re.compile(r"""(?:\w++ *+= *+)?(\{|[\[(]\s*+["'\[({])""")  # perhaps pasted with its variable
_YAML = re.compile(rf"^(?:{'|'.join(_WRAPPERS)}) *+: *+(?:[\[{{#]|\n\s*+(?:[-\[#]|\S++ *+:)|\n\s*+\w++:)", re.MULTILINE)
_PBTXT = re.compile(r"item\s*+:?\s*+\{[^}]*?\b(?:id|label|name|display_name)\s*+:")
_DARKNET = re.compile(r"^names *+= *+([^\s\[(]++)$", re.MULTILINE)
_DARKNET_COUNT = re.compile(r"^classes *+= *+[0-9]++ *+$", re.MULTILINE)
_FENCED = re.compile(r"\s*+```\w*+ *+\n(.*\n)```\s*+", re.DOTALL)  # text pasted from Markdown
_XML = re.compile(r"<\?xml\s|<!doctype\s|(?:<!--|<html).*</\w++>\s*+\Z", re.IGNORECASE | re.DOTALL)
_NUMBER = re.compile(r"\s*-?[0-9]{1,9}\s*")


def label_of(labels: Labels, index: int) -> str:
    return labels[index] if index < len(labels) and labels[index] else f"class {index}"


def read_labels(path: Path) -> Labels:
    """Read lines, CSV, JSON, a Python literal, YAML or pbtxt. Raises OptionError.

    Pass the result through `numbering.settled` once the model's outputs are known.
    """
    try:
        if not any(labels := _parsed(re.sub(r"\r\n?", "\n", read_text(path)), path.suffix.lower())):
            raise ValueError("it names no class")
    except OSError as error:
        raise OptionError(f"cannot read the labels {str(path)!r}: {error.strerror}") from error
    except ValueError as error:
        raise OptionError(f"cannot read the labels {str(path)!r}: {one_line(error)}") from error
    return labels


def labels_from(value: object) -> Labels:
    """Return the labels in a list, a table by number or by name, or a config that holds one. Raises ValueError."""
    if isinstance(value, dict):
        value = next((value[key] for key in _WRAPPERS if isinstance(value.get(key), list | tuple | dict)), value)
    if isinstance(value, list | tuple):
        pairs = [pair for item in value if (pair := _numbered(item))]
        # Digits in quotes may be a name or another kind of id: ["n02690373", "747"], ["01440764", "tench"].
        quoted = all(isinstance(item, list | tuple) and all(type(part) is str for part in item) for item in value)
        if pairs and quoted and (len(pairs) < len(value) or min(pairs)[0] > 1):
            pairs = []
        if pairs and len(pairs) < len(value):
            raise ValueError("some of its names have a number and some have none")
        return by_number(pairs) if pairs else tuple(map(_name, value))
    if isinstance(value, dict):
        # Keras' class_indices may have digits for names: {"1": 0, "10": 1, "2": 2}.
        is_index = all(type(number) is int and type(key) is str for key, number in value.items())
        if all(map(_is_number, value)) and not (is_index and set(value.values()) == set(range(len(value)))):
            return by_number((int(key), _name(name)) for key, name in value.items())
        if all(map(_is_number, value.values())):
            return by_number((int(number), _name(name)) for name, number in value.items())
    raise ValueError('it must be a list of names, or a table such as {"0": "person"}, or have one under "names"')


def _parsed(text: str, suffix: str) -> Labels:
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1]
    comments = _COMMENTS.match(text)
    if not (body := text[comments.end() if comments else 0 :]) and suffix in (".json", ".yaml", ".yml"):
        return ()
    if _XML.match(body):
        raise ValueError("it holds HTML or XML; if it was downloaded, fetch the raw file and not its page")
    if suffix == ".pbtxt":
        return _from_pbtxt(text)
    if suffix in (".yaml", ".yml"):
        return _from_yaml(text)
    literal = _LITERAL.match(body)
    value = body[literal.start(1) if literal else 0 :]
    if suffix == ".json" or _JSON.match(text):
        return labels_from(parse_literal(value))
    if (darknet := _DARKNET.search(body)) and _DARKNET_COUNT.search(body):
        raise ValueError(f"it is Darknet's description of a data set; give the file that it names, {darknet[1]!r}")
    if literal:
        return _or_lines(text, "Python", lambda: labels_from(parse_literal(value)))
    if _PBTXT.match(body):
        return _or_lines(text, "pbtxt", lambda: _from_pbtxt(text))
    if _YAML.search(body):
        return _or_lines(text, "YAML", lambda: _from_yaml(text))
    return labels_from_lines(text)


def _or_lines(text: str, syntax: str, parse: Callable[[], Labels]) -> Labels:
    """Read a file of which one line suggests a syntax. If the whole does not bear that out, it is read as lines."""
    try:
        if any(labels := parse()):
            return labels
        problem = "it names no class"
    except ValueError as error:
        problem = one_line(error)
    return either(labels_from_lines(text), (), f"the labels are read as lines, since as {syntax} they fail: {problem}")


def _is_number(value: object) -> bool:
    return type(value) is int or (isinstance(value, str) and bool(_NUMBER.fullmatch(value)))


def _field(record: dict[Any, Any], keys: tuple[str, ...]) -> list[Any]:
    """Return a record's values for these keys, in their order and whatever their spelling."""
    plain = {re.sub(r"[\W_]", "", str(key)).lower(): value for key, value in record.items()}
    return [plain[key] for key in keys if plain.get(key) not in (None, "")]


def _numbered(item: object) -> tuple[int, str] | None:
    """Return the number and name of a record or a pair, or None if it has no number."""
    if isinstance(item, dict):
        return next(((int(each), _name(item)) for each in _field(item, INDEX_KEYS) if _is_number(each)), None)
    if isinstance(item, list | tuple) and len(item) == 2:
        for number, name in (item, item[::-1]):
            if _is_number(number):
                return int(number), _name(name)
    return None


def _name(value: object) -> str:
    if isinstance(value, dict) and (names := _field(value, NAME_KEYS)):
        value = next((name for name in names if isinstance(name, str)), value)
    if isinstance(value, list | tuple) and value:  # Keras' index has a WordNet id and then the name
        value = value[-1]
    if value is None:
        return ""
    if not isinstance(value, str | int):
        raise ValueError(f"a name must be text, and one is {type(value).__name__}")
    return " ".join(str(value).split()).encode(errors="replace").decode()  # JSON can spell half a character


def _check_length(text: str) -> None:
    if len(text) > MAX_MARKUP:
        raise ValueError(f"it is longer than {MAX_MARKUP:,} characters; give one name on each line, or JSON")


def _from_yaml(text: str) -> Labels:
    """Read Ultralytics' data.yaml and its like. Every value stays text, so that `no` and `007` are names."""
    _check_length(text)
    import yaml

    class Loader(yaml.BaseLoader):
        def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
            unique_keys([(key.value, name.value) for key, name in node.value if isinstance(key, yaml.ScalarNode)])
            return super().construct_mapping(node, deep)

    try:
        config = yaml.load(text, Loader)
    except (RecursionError, yaml.YAMLError) as error:
        raise ValueError(f"it is not YAML ({one_line(error, 200)})") from error
    labels = labels_from(config)
    if isinstance(config, dict) and _is_number(count := config.get("nc", "")) and int(count) != len(labels):
        raise ValueError(f"its nc is {count}, but it names {len(labels)} classes")
    return labels


def _from_pbtxt(text: str) -> Labels:
    """Read a label map of TensorFlow's Object Detection API, or of Caffe's SSD, which says `label` for `id`."""
    _check_length(text)
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format

    field, schema = descriptor_pb2.FieldDescriptorProto, descriptor_pb2.FileDescriptorProto(name="labels")
    entry = schema.message_type.add(name="Item")
    for number, name in enumerate(("name", "display_name", "id", "label"), 1):
        entry.field.add(name=name, number=number, type=field.TYPE_STRING if "name" in name else field.TYPE_INT32)
    schema.message_type.add(name="Map").field.add(name="item", number=1, label=field.LABEL_REPEATED, type_name="Item")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(schema)
    parsed: Any = message_factory.GetMessageClass(pool.FindMessageTypeByName("Map"))()
    try:
        text_format.Parse(text, parsed, allow_unknown_field=True)
    except (RecursionError, text_format.Error) as error:
        raise ValueError(f"it is not a label map ({one_line(error, 200)})") from error
    if not parsed.item:
        raise ValueError('it is not a label map, whose entries are like item { id: 1 name: "person" }')
    if not all(item.HasField("id") or item.HasField("label") for item in parsed.item):
        raise ValueError("one of its items has no id")
    return by_number((item.id or item.label, _name(item.display_name or item.name)) for item in parsed.item)
