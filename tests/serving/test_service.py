"""Models that come and go, and their shares of the agents' memory."""

import onnx
import pytest

from edge_master.errors import ModelError
from edge_master.execution import plan_manager
from edge_master.planning.options import make_options
from edge_master.serving import service as module
from edge_master.serving.metrics import Metrics
from edge_master.serving.service import Busy, Service
from edge_master.sim.cluster import SimulatedCluster
from tests.support.agent_client import wait_for
from tests.support.models import one_conv, reference, relative_error


@pytest.fixture(scope="module")
def cluster():
    with SimulatedCluster(1) as cluster:
        yield cluster


def saved(path, **options):
    """Its path, a feed, and the right output."""
    proto, feed = one_conv(**options)
    onnx.save(proto, path)
    return path, feed, reference(proto, feed)


def is_right(future, want):
    return relative_error(list(future.result(60)[0].values()), want) <= 1e-4


def test_a_model_is_added_replaced_and_removed_without_losing_a_frame(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "HISTORY", 5)
    (first, feed, old), (second, _, _) = saved(tmp_path / "a.onnx"), saved(tmp_path / "b.onnx", seed=1)
    new = reference(second, feed)
    with Service(cluster, make_options(1, plan="every-conv")) as service:
        metrics = Metrics(service)
        service.add("net", first)
        (tmp_path / "broken.onnx").write_text("not a model")
        with pytest.raises(ModelError):
            service.add("net", tmp_path / "broken.onnx")
        before = [service.submit("net", feed) for _ in range(6)]
        service.add("net", second)
        after = [service.submit("net", feed) for _ in range(6)]
        assert b'model="net"' in metrics.exposition()
        service.remove("net")
        assert all(future.done() for future in before + after)
        assert all(is_right(future, old) for future in before) and all(is_right(future, new) for future in after)
        assert [frame.model for frame in service.history()] == ["net"] * 5
        (agent,) = cluster.fleet.snapshot()
        assert not agent.loaded | agent.uploading and b'model="net"' not in metrics.exposition()
        with pytest.raises(KeyError):
            service.submit("net", feed)
    with pytest.raises(Busy, match="shutting down"):
        service.add("net", first)


def test_models_plan_with_shares_of_the_memory_that_follow_their_weights(cluster, tmp_path, monkeypatch):
    budgets, plan = {}, plan_manager.ranked_plans

    def noting(model, shapes, options, costs, alone):
        budgets[model.name] = costs.agents[0].memory / cluster.fleet.snapshot()[0].status.memory_budget
        return plan(model, shapes, options, costs, alone)

    def replanned(share):
        assert is_right(service.submit("small", feed), want)
        return budgets["small"] == pytest.approx(share)

    monkeypatch.setattr(plan_manager, "ranked_plans", noting)
    small, feed, want = saved(tmp_path / "small.onnx", filters=6)
    with Service(cluster, make_options(1)) as service:
        service.add("small", small)
        service.add("large", saved(tmp_path / "large.onnx", filters=18)[0])
        assert budgets == pytest.approx({"small": 1, "large": 0.75})
        wait_for(lambda: replanned(0.25))
        service.remove("large")
        wait_for(lambda: replanned(1))
