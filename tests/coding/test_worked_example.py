"""The numbers of docs/method.md, through the codec."""

import re

import numpy as np

from edge_master import Code
from edge_master.coding.codec import LayerCodec
from edge_master.coding.types import Window
from tests.support.coded_layer import answer
from tests.support.command import ROOT

PAGE = (ROOT / "docs/method.md").read_text(encoding="utf-8")


def numbers(text):
    return [int(number) for number in re.findall(r"-?\d+", text.replace("−", "-"))]


def test_the_worked_example():
    def given(name):
        return np.array(numbers(re.search(rf"^{name} += (.*)$", PAGE, re.MULTILINE)[1]), np.float32)

    code = Code("example", given("A").reshape(2, 5), given("B").reshape(2, 5), 5)
    weight = np.stack([given("f"), given("g")]).reshape(2, 1, 1, 3)
    codec = LayerCodec(weight, None, Window((1, 3)), code, 3, "f32")
    exchange = codec.start(given("x").reshape(1, 1, 1, 6))
    table = re.findall(r"^\| (\d) \|.*?`(.*?)`.*?`(.*?)`.*?`(.*?)`", PAGE, re.MULTILINE)
    assert len(table) == 5
    for agent, slab, filters, result in table:
        share = int(agent)
        scale = 2 if share == 4 else 1  # before it mixes filters, the codec divides them by a power of two
        (y,) = answer(codec, exchange, share)
        assert exchange.share(share)[0].ravel().tolist() == numbers(slab)
        assert (scale * codec.filters(share)).ravel().tolist() == numbers(filters)
        assert (scale * y).ravel().tolist() == numbers(result)
        if share != 3:
            exchange.accept(share, (y,))
    np.testing.assert_allclose(exchange.finish().reshape(2, 4), [given(r"x \* f"), given(r"x \* g")], atol=1e-5)
