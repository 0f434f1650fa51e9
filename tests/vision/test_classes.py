import json

import numpy as np
import pytest
from PIL import Image

from edge_master.errors import OptionError
from edge_master.vision.processor import Frame
from tests.support.detectors import answer, described, giving, processor
from tests.support.models import Net

CHANCES = np.array([0.2, 0.7, 0.1])
LABELS = ("ant", "bee", "cat")
PICTURE = Image.new("RGB", (8, 8))


def named(proto, labels):
    return described(proto, {"fcdcc.labels": json.dumps(labels)})


def read(outputs, labels=LABELS):
    """The answer to these outputs, from a model that says nothing of them."""
    proto = named(giving(*[np.zeros(3)] * len(outputs), shape=(1, 3, 8, 8)), labels)
    names = [output.name for output in proto.graph.output]
    return processor(proto).answer(Frame({}), dict(zip(names, outputs, strict=True))).json_fields()


def column(found, key):
    return [entry[key] for entry in found["top"]]


def classifier(logits, ending=lambda net, x: x, batch=1):
    """A dense layer that gives these logits, and then the ending."""
    net = Net()
    x = net.op("Flatten", net.input((batch, 3, 8, 8)))
    return net.done(ending(net, net.op("Gemm", x, np.zeros((192, len(logits)), np.float32), np.float32(logits))))[0]


def by_class(found):
    return [score for _, score in sorted(zip(column(found, "index"), column(found, "score"), strict=True))]


def softmax(logits):
    return np.exp(logits) / np.exp(logits).sum()


def sigmoid(logits):
    return 1 / (1 + np.exp(-np.asarray(logits)))


def chain(*kinds):
    def ending(net, x):
        for kind in kinds:
            x = net.op(kind, x)
        return x

    return ending


def quantised(net, x):
    grid = np.float32(1 / 256), np.uint8(0)
    return net.op("DequantizeLinear", net.op("QuantizeLinear", net.op("Sigmoid", x), *grid), *grid)


def spelt_out(net, x):
    return net.op("Reciprocal", net.op("Add", net.op("Exp", net.op("Neg", x)), np.float32(1)))


ENDINGS = {
    "logits": (chain(), softmax),
    "softmax": (chain("Softmax"), softmax),
    "log softmax": (chain("LogSoftmax"), softmax),
    "log of softmax": (chain("Softmax", "Log"), softmax),
    "percentages": (lambda net, x: net.op("Mul", net.op("Softmax", x), np.float32(100)), softmax),
    "sigmoid": (chain("Sigmoid"), sigmoid),
    "sigmoid, reshaped": (chain("Sigmoid", "Flatten", "Identity"), sigmoid),
    "log sigmoid": (chain("Sigmoid", "Log"), sigmoid),
    "quantised sigmoid": (quantised, sigmoid),
    "sigmoid spelt out": (spelt_out, sigmoid),
    "mean of sigmoids": (lambda net, x: net.op("Mean", net.op("Sigmoid", x), net.op("Sigmoid", x)), sigmoid),
}


@pytest.mark.parametrize("logits", [[0.3, 0.7], [4, 3, -4, -5, -6]], ids=["two that add up to 1", "five"])
@pytest.mark.parametrize("name", ENDINGS)
def test_the_last_operators_say_what_the_scores_are(name, logits, caplog):
    ending, meant = ENDINGS[name]
    assert by_class(answer(classifier(logits, ending), PICTURE)) == pytest.approx(meant(logits), abs=0.002)
    assert not caplog.text


def test_two_softmaxes_side_by_side_and_merged_classes_are_left_alone():
    both = classifier([0, 1], lambda net, x: net.op("Concat", net.op("Softmax", x), net.op("Softmax", x), axis=1))
    assert by_class(answer(both, PICTURE)) == pytest.approx([*softmax([0, 1])] * 2)
    merge = np.float32([[1, 0], [1, 0], [0, 1]])
    merged = classifier(np.log(CHANCES), lambda net, x: net.op("MatMul", net.op("Softmax", x), merge))
    assert by_class(answer(merged, PICTURE)) == pytest.approx([0.9, 0.1])


def test_independent_logits_are_named_by_a_flag_or_a_config(tmp_path):
    logits = [4, 3, -4]
    (tmp_path / "config.json").write_text('{"problem_type": "multi_label_classification"}')
    for how in ({"head": "sigmoid"}, {"path": tmp_path / "model.onnx"}):
        assert by_class(answer(classifier(logits), PICTURE, **how)) == pytest.approx(sigmoid(logits))


def test_a_second_sigmoid_is_never_applied(caplog):
    found = answer(classifier([4, -3], chain("Sigmoid")), PICTURE, head="sigmoid")
    assert by_class(found) == pytest.approx(sigmoid([4, -3]), abs=1e-6)
    assert "--head sigmoid has no effect" in caplog.text


def test_scores_that_could_be_either_are_asked_about(caplog):
    proto = giving([[0.98, 0.95, 0.01]], shape=(1, 3, 8, 8))
    assert by_class(answer(proto, PICTURE, head="probabilities")) == pytest.approx([0.98, 0.95, 0.01])
    assert not caplog.text
    assert by_class(answer(proto, PICTURE)) == pytest.approx(softmax([0.98, 0.95, 0.01]))
    assert "give --head probabilities" in caplog.text


def test_one_score_is_one_class_or_the_second_of_two(caplog):
    chance = sigmoid(-2)
    found = answer(named(classifier([-2], chain("Sigmoid")), ["dog"]), PICTURE)
    assert found["top"] == [{"index": 0, "label": "dog", "score": pytest.approx(chance)}] and "outputs" in found
    found = answer(named(classifier([-2]), ["cat", "dog"]), PICTURE, head="sigmoid")
    assert (column(found, "label"), column(found, "score")) == (["cat", "dog"], pytest.approx([1 - chance, chance]))
    assert not caplog.text
    assert list(answer(classifier([-2]), PICTURE)) == ["outputs"] and "give --head sigmoid" in caplog.text
    with pytest.raises(OptionError, match="always 1"):
        processor(classifier([-2]), head="softmax")


def test_a_fixed_batch_gives_one_pictures_classes():
    assert by_class(answer(classifier([1, 2, 3], batch=3), PICTURE)) == pytest.approx(softmax([1, 2, 3]))


@pytest.mark.parametrize(
    ("ending", "reason"),
    [(chain("LpNormalization"), "embedding"), (lambda net, x: net.op("TopK", x, [2], outputs=2)[0], "selection")],
)
def test_vectors_that_are_no_scores_are_raw(ending, reason, caplog):
    assert list(answer(classifier([1, 2, 3], ending), PICTURE)) == ["outputs"]
    assert reason in caplog.text


@pytest.mark.parametrize("shape", [(3,), (1, 3), (1, 3, 1, 1), (1, 1, 1, 3)])
@pytest.mark.parametrize("output", [np.log(CHANCES), np.log(CHANCES) + 1000, CHANCES, CHANCES.astype(np.float16)])
def test_logits_get_a_softmax_and_probabilities_do_not(output, shape):
    assert read([output.reshape(shape)])["top"][:2] == [
        {"index": 1, "label": "bee", "score": pytest.approx(0.7, abs=1e-3)},
        {"index": 0, "label": "ant", "score": pytest.approx(0.2, abs=1e-3)},
    ]


def test_classes_without_labels_are_numbered():
    assert column(read([CHANCES], ("", "zebu")), "label") == ["zebu", "class 0", "class 2"]


@pytest.mark.parametrize("shape", [(), (1, 1), (1, 0), (2, 3), (1, 1, 6), (1, 300, 6), (1, 3, 8, 8)])
def test_other_shapes_are_not_classes(shape, caplog):
    assert list(read([np.ones(shape, np.float32)])) == ["outputs"]
    assert caplog.text.count("give raw outputs") == 1


@pytest.mark.parametrize("output", [np.array([[3, 1, 2]]), [{0: 0.5, 1: 0.5}]])
def test_integers_and_sequences_are_not_scores(output, caplog):
    assert list(read([output])) == ["outputs"]
    assert "no floating-point output" in caplog.text


def test_labels_tell_the_scores_among_several_outputs(caplog):
    outputs = [np.ones((1, 512)), CHANCES]
    assert column(read(outputs), "index") == [1, 0, 2]
    assert list(read(outputs, ())) == ["outputs"] and "give --labels" in caplog.text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "scores"), [([0, np.nan], [None, None]), ([np.inf, 0], [None, None]), ([5, -np.inf], [1.0, 0.0])]
)
def test_values_that_are_not_finite_stay_valid_json(values, scores):
    top = json.loads(json.dumps(read([np.array(values, np.float32)], ()), allow_nan=False))["top"]
    assert [(entry["index"], entry["score"]) for entry in top] == list(enumerate(scores))


def test_classes_merged_after_a_reshaped_softmax_get_no_second_softmax():
    merge, reshaped = np.float32([[1, 0], [1, 0], [0, 1]]), chain("Softmax", "Flatten")
    merged = classifier(np.log(CHANCES), lambda net, x: net.op("MatMul", reshaped(net, x), merge))
    assert by_class(answer(merged, PICTURE)) == pytest.approx([0.9, 0.1])
