"""A convolution in plain ONNX Runtime, and the same convolution through a codec with honest agents."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from edge_agent.engine import open_session, session_options


def conv_session(weight, bias, window):
    padding = {"pads": window.pads} if window.auto_pad == "NOTSET" else {"auto_pad": window.auto_pad}
    constants = {"w": weight} if bias is None else {"w": weight, "b": bias}
    node = helper.make_node(
        "Conv",
        ["x", *constants],
        ["y"],
        strides=window.strides,
        dilations=window.dilations,
        group=window.groups,
        **padding,
    )
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in "xy")
    graph = helper.make_graph([node], "conv", [x], [y], [numpy_helper.from_array(v, k) for k, v in constants.items()])
    model = helper.make_model(graph, ir_version=10, opset_imports=[helper.make_opsetid("", 17)])
    return open_session(model.SerializeToString(), {}, session_options(1))


def conv(x, weight, bias, window):
    return conv_session(weight, bias, window).run(None, {"x": x})[0]


def to_wire(y, wire):
    """A result as an agent sends it: read-only, like a received frame."""
    arrays = (y,)
    if wire == "i16":
        with np.errstate(all="ignore"):
            scales = np.abs(y).max(axis=(0, 2, 3), initial=0) / np.float32(32767)
            arrays = (np.rint(y / np.where(scales > 0, scales, 1)[:, None, None]).astype(np.int16), scales)
    for array in arrays:
        array.flags.writeable = False
    return arrays


def from_wire(arrays):
    with np.errstate(all="ignore"):
        return arrays[0] if len(arrays) == 1 else arrays[0] * arrays[1][:, None, None]


def answer(codec, exchange, share):
    y = conv(from_wire(exchange.share(share)), codec.filters(share), None, codec.agent_window)
    return to_wire(y, codec.wire)


def supply(codec, exchange, blocks):
    for block in blocks:
        is_remainder = block == exchange.remainder_block
        filters = codec.remainder_filters() if is_remainder else codec.block_filters(block % codec.code.split.groups)
        exchange.accept_block(block, conv(exchange.block_input(block), filters, None, codec.agent_window))


def run_coded(codec, x, held):
    """The output when these shares answer and the gateway computes what is missing."""
    exchange = codec.start(x)
    for share in held:
        exchange.accept(share, answer(codec, exchange, share))
    supply(codec, exchange, exchange.missing(frozenset(held)))
    return exchange.finish()


def error(found, expected):
    """The error of the accuracy contract."""
    assert found.shape == expected.shape
    return np.abs(found - expected).max() / max(np.abs(expected).max(), np.finfo(np.float32).tiny)


def normal(random, *shape):
    return random.standard_normal(shape, np.float32)
