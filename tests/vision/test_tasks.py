from typing import get_args, get_type_hints

import numpy as np
from PIL import Image

from edge_master.cli.vision_flags import VisionFlags
from edge_master.vision import tasks
from edge_master.vision.tasks.base import Answer, Decoder
from tests.support.detectors import answer, exported, giving


class Keypoints(Answer):
    def __init__(self, count):
        self.count = count

    def json_fields(self):
        return {"keypoints": self.count}

    def text(self):
        return f"{self.count} keypoints"

    def draw(self, canvas):
        pass


class PoseDecoder(Decoder):
    finds_objects = True

    @classmethod
    def for_model(cls, info):
        return cls() if info.description.task == "pose" else None

    def decode(self, outputs, placement):
        (output,) = outputs.values()
        return Keypoints((output.shape[1] - 5) // 3)


def test_registering_a_decoder_is_enough_to_add_a_kind_of_answer(monkeypatch, caplog):
    monkeypatch.setattr(tasks, "DECODERS", (PoseDecoder, *tasks.DECODERS))
    picture = Image.new("RGB", (64, 64))
    pose = giving(np.zeros((1, 56, 840)), metadata=exported("yolov8", 1, task="pose"))
    assert answer(pose, picture, min_score=0.5) == {"keypoints": 17}
    assert answer(giving(np.zeros((1, 6, 840)), metadata=exported("yolov8", 2)), picture) == {"detections": []}
    assert not caplog.text


def test_the_help_lists_every_registered_head():
    _, option = get_args(get_type_hints(VisionFlags, include_extras=True)["head"])
    assert option.help.endswith(f": {', '.join(tasks.HEADS[:-1])} or {tasks.HEADS[-1]}.")
