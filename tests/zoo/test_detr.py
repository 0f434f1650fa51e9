"""The trained DETR, against the boxes that facebook/detr-resnet-50 gives in PyTorch for photos stretched to 640×480."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from edge_agent.engine import OrtSession
from edge_master.graph.load import load_model
from edge_master.pipeline.runner import Runner
from edge_master.planning.options import make_options
from edge_master.sim.cluster import SimulatedCluster
from edge_master.vision.forms import LEAN
from edge_master.vision.overrides import Overrides
from edge_master.vision.processor import Processor
from edge_master.vision.slices import Slicing
from edge_master.zoo.named import find_model
from tests.support.agent_client import wait_for

PHOTOS = Path(__file__).parents[2] / "photos"
COFFEE, CHELSEA = (Image.open(PHOTOS / name).convert("RGB") for name in ("coffee.png", "chelsea.png"))
CUP, SPOON = ("cup", 1.00, (171, 20, 411, 286)), ("spoon", 0.99, (324, 65, 426, 329))
ON_THE_TABLE = [CUP, ("dining table", 0.99, (0, 1, 600, 396)), SPOON]


@pytest.fixture(scope="module")
def path():
    return find_model("detr", print)


@pytest.fixture(scope="module")
def model(path):
    return load_model(path)


@pytest.fixture(scope="module")
def plain(path):
    return OrtSession(path)


@pytest.fixture(scope="module")
def cluster():
    with SimulatedCluster(2) as cluster:
        yield cluster


def alone(reader, plain, picture):
    frame = reader.prepare(picture)
    return reader.decode(frame, dict(zip(("logits", "pred_boxes"), plain.run(None, frame.feed), strict=True)))


def assert_found(answer, wanted):
    got = sorted((found.label, found.score, found.box) for found in answer.objects)
    assert got == [(label, pytest.approx(score, abs=0.02), pytest.approx(box, abs=2)) for label, score, box in wanted]


def test_the_gateway_alone_gives_pytorchs_boxes(path, model, plain):
    reader = Processor(model, path)
    assert reader.assumptions is None and model.nominal_shapes() == {"input": (1, 3, 480, 640)}
    assert_found(alone(reader, plain, COFFEE), ON_THE_TABLE)
    assert_found(alone(reader, plain, CHELSEA), [("cat", 0.99, (0, 0, 412, 300))])


@pytest.mark.parametrize(
    ("crop", "given", "fed"),
    [
        ((150, 0, 450, 400), {}, (640, 480)),
        ((0, 0, 600, 338), {}, (480, 640)),
        ((150, 0, 450, 400), {"size": (499, 375)}, (499, 375)),
    ],
    ids=["tall", "wide", "odd size"],
)
def test_pictures_of_other_shapes_give_the_cup_where_it_is(crop, given, fed, path, model, plain):
    reader, picture = Processor(model, path, Overrides(given)), COFFEE.crop(crop)
    assert reader.fit(picture).feed["input"].shape[1:3] == fed
    (cup,) = (found for found in alone(reader, plain, picture).objects if found.label == "cup")
    assert list(cup.box) == pytest.approx(np.subtract(CUP[2], crop[:2] * 2).tolist(), abs=8)


def test_a_size_that_is_given_is_not_turned(path, model):
    reader = Processor(model, path, Overrides({"size": (96, 128)}))
    assert reader.fit(Image.new("RGB", (10, 20))).feed["input"].shape == (1, 96, 128, 3)


def test_a_batch_gives_what_each_picture_gives(plain):
    batch = np.random.default_rng(0).standard_normal((2, 3, 70, 45), np.float32)
    for both, second in zip(plain.run(None, {"input": batch}), plain.run(None, {"input": batch[1:]}), strict=True):
        np.testing.assert_allclose(both[1:], second, atol=1e-3)


@pytest.mark.parametrize("plan", ["tiled", "every-conv"])
def test_agents_give_pytorchs_boxes(plan, path, model, cluster):
    reader, options = Processor(model, path), make_options(2, plan=plan, tolerate=0)
    with closing(Runner(model, reader, cluster, options, LEAN)) as runner:
        result = wait_for(lambda: (each := runner.answer(reader.fit(COFFEE))).report.wins and each, 240)
    assert_found(result.answer, ON_THE_TABLE)
    assert result.report.tiled if plan == "tiled" else result.report.coded


def test_slices_find_each_small_cup_and_cat_once_and_the_whole_picture_none(path, model, cluster):
    """Five of the copies lie on seams."""
    cups, cats = [(40, 40), (1000, 380), (300, 700), (1250, 800)], [(500, 60), (1700, 100), (560, 420), (1650, 900)]
    picture, reader = Image.new("RGB", (1920, 1080), "grey"), Processor(model, path)
    for photo, corners in ((COFFEE, cups), (CHELSEA, cats)):
        for corner in corners:
            picture.paste(photo.resize((150, 100), Image.LANCZOS), corner)

    def copies(answer, label, corners):
        """The number of the copy that holds the middle of each box with this label."""
        middles = [np.reshape(found.box, (2, 2)).mean(axis=0) for found in answer.objects if found.label == label]
        inside = [(abs(middle - corners - (75, 50)) < (75, 50)).all(axis=1).tolist() for middle in middles]
        return sorted(row.index(True) for row in inside)

    with closing(Runner(model, reader, cluster, make_options(2, plan="local"), sliced=True)) as runner:
        whole, sliced = (runner.answer(reader.fit(picture), slicing).answer for slicing in (None, Slicing()))
    assert copies(whole, "cup", cups) == copies(whole, "cat", cats) == []
    assert copies(sliced, "cup", cups) == copies(sliced, "cat", cats) == [0, 1, 2, 3]
