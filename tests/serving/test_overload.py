import onnx

from tests.soak_serving import soak
from tests.support.models import Net


def test_every_request_gets_a_right_answer_or_a_503_while_agents_die_and_no_body_is_kept(tmp_path):
    net = Net()
    small = net.op("AveragePool", net.input((1, 3, 256, 256)), kernel_shape=[16, 16], strides=[16, 16])
    onnx.save(net.done(net.conv(small, 3, 8))[0], path := tmp_path / "pooled.onnx")
    slow = [f"{agent}:delay=0.06" for agent in range(3)]
    result = soak(path, 4, agents=3, faults=slow, between_kills=1, probe_frames=12, traced=True)
    assert not result.faults()
    assert result.times("right") and result.times("refused") and result.kills and result.status == 0
    # One body in all would fail this. The margin is for a hash table that has grown.
    assert result.kept_bytes < result.body_bytes / 4
