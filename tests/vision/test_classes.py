import json

import numpy as np
import pytest

from edge_master.vision.tasks.classification import top_classes

CHANCES = np.array([0.2, 0.7, 0.1])
LABELS = ("ant", "bee", "cat")


def column(answer, key):
    return [getattr(entry, key) for entry in answer.top]


@pytest.mark.parametrize("shape", [(3,), (1, 3), (1, 3, 1, 1), (1, 1, 1, 3)])
@pytest.mark.parametrize("output", [np.log(CHANCES), np.log(CHANCES) + 1000, CHANCES, CHANCES.astype(np.float16)])
def test_logits_get_a_softmax_and_probabilities_do_not(output, shape):
    assert top_classes([output.reshape(shape)], LABELS, count=2).json_fields()["top"] == [
        {"index": 1, "label": "bee", "score": pytest.approx(0.7, abs=1e-3)},
        {"index": 0, "label": "ant", "score": pytest.approx(0.2, abs=1e-3)},
    ]


def test_classes_without_labels_are_numbered():
    assert column(top_classes([CHANCES], ("", "zebu")), "label") == ["zebu", "class 0", "class 2"]


@pytest.mark.parametrize("shape", [(), (1, 1), (1, 0), (2, 3), (1, 1, 6), (1, 300, 6), (1, 3, 8, 8)])
def test_other_shapes_are_not_classes(shape):
    assert top_classes([np.ones(shape, np.float32)], LABELS) is None


def test_integers_and_sequences_are_not_scores():
    assert top_classes([np.array([[3, 1, 2]])], LABELS) is None
    assert top_classes([[{0: 0.5, 1: 0.5}]], LABELS) is None


def test_labels_tell_the_scores_among_several_outputs():
    outputs = [np.ones((1, 512)), CHANCES]
    assert column(top_classes(outputs, LABELS), "index") == [1, 0, 2]
    assert top_classes(outputs, ()) is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "scores"), [([0, np.nan], [None, None]), ([np.inf, 0], [None, None]), ([5, -np.inf], [1.0, 0.0])]
)
def test_values_that_are_not_finite_stay_valid_json(values, scores):
    answer = top_classes([np.array(values, np.float32)], ())
    top = json.loads(json.dumps(answer.json_fields(), allow_nan=False))["top"]
    assert [(entry["index"], entry["score"]) for entry in top] == list(enumerate(scores))
