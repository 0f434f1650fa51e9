"""Today's code uses the files that a release wrote, and does not quietly make them again.

test_mixed_cluster.py shows the same of keys and the measurement cache, and test_commands.py of exported subgraphs.
"""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest

from tests.released.checks import assert_accurate, assert_saved_outputs_accurate, assert_values_kept
from tests.released.releases import ROOT, TRIES, free_ports
from tests.released.samples import write_samples

CODED = (
    "edge-master run frames/*.npy --model classifier.onnx --cluster cluster/cluster.toml --plan every-conv "
    "--tolerate 0 --save-outputs saved --json"
)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"}


class Snapshot:
    """Tells whether a folder's files were replaced, even by the same bytes. A hard link holds on to each inode."""

    def __init__(self, folder):
        self.folder, self.files = folder, contents(folder)
        (links := folder.with_suffix(".links")).mkdir()
        self.links = {path: links / str(number) for number, path in enumerate(self.files)}
        for path, link in self.links.items():
            os.link(path, link)

    def assert_reused(self):
        """Every file must be as it was, and none may have been made a second time elsewhere in the folder."""
        now = contents(self.folder)
        for path, data in self.files.items():
            assert path in now and path.samefile(self.links[path]), f"{path} was removed or made again"
            assert now.pop(path) == data, f"{path} was rewritten"
        names, known = {path.name for path in self.files}, set(self.files.values())
        assert not [path for path, data in now.items() if path.name in names or data in known]


def run_on_agents(gateway, agents, ports, folder):
    with agents.agents(ports, cwd=folder):
        for _ in range(TRIES):
            records = gateway.json(CODED, cwd=folder)
            assert_saved_outputs_accurate(folder, "saved")
            if any(record["remote_share"] > 0.9 and not record["stragglers"] for record in records):
                return
    pytest.fail(f"some agent was late in every frame: {records}")


def test_an_upgraded_agent_keeps_its_identity_and_its_weights(release, today, tmp_path):
    release.make_keys(ports := free_ports(1), cwd=write_samples(tmp_path))
    run_on_agents(release, release, ports, tmp_path)
    store = Snapshot(tmp_path / "stores")
    assert len(store.files) > 3
    run_on_agents(release, today, ports, tmp_path)
    store.assert_reused()


def test_a_released_cluster_folder_with_every_setting_takes_another_agent(release, today, tmp_path):
    old, new, reply = free_ports(3)
    release.make_keys([old], cwd=write_samples(tmp_path))
    cluster = tmp_path / "cluster/cluster.toml"
    cluster.write_text(cluster.read_text().replace("[gateway]\n", f'[gateway]\nreply = "127.0.0.1:{reply}"\n'))
    with (tmp_path / f"cluster/127.0.0.1_{old}/agent.toml").open("a") as file:
        file.write('state_dir = "state"\nthreads = 1\nmemory_budget_mb = 256\nstore_mb = 64\n')
    before = contents(tmp_path / "cluster")

    today.make_keys([old, new], cwd=tmp_path)
    assert cluster.read_bytes().startswith(before.pop(cluster))
    assert all(path.read_bytes() == data for path, data in before.items())
    run_on_agents(today, today, [old, new], tmp_path)
    assert all(any(tmp_path.glob(f"stores/{port}/objects/*")) for port in (old, new))


def classify(version, model, folder):
    """Return the best classes of a photo, and the outputs."""
    shutil.copy(ROOT / "photos/coffee.png", folder)
    line = f"edge-master run coffee.png --model {model} --plan local --save-outputs saved --json"
    (record,) = version.json(line, cwd=folder)
    return record["top"], np.load(folder / "saved/000000.npz")["logits"]


@pytest.fixture(scope="module", params=["lenet5", "resnet18"])
def built(request, release, tmp_path_factory):
    """A model of each kind of card: its name, the folder in whose cache the release built it, and its answer."""
    folder = tmp_path_factory.mktemp("built")
    yield request.param, folder, classify(release, request.param, folder)
    shutil.rmtree(folder)


def assert_same_answer(released, current):
    """The photo gives the same outputs only if the metadata's preprocessing is followed."""
    assert_values_kept(released[0], current[0])
    assert_accurate(current[1], released[1])


def test_a_cached_model_is_used_with_its_preprocessing_and_labels(today, built):
    """This also fails if a card's text changes, since a gateway with no network could not build the model again."""
    name, folder, answer = built
    cache = Snapshot(folder / "cache/models")
    assert any(path.name == f"{name}.onnx" for path in cache.files)
    assert_same_answer(answer, classify(today, name, folder))
    cache.assert_reused()


def test_a_released_card_builds_the_same_model(release, today, built, tmp_path):
    name, _, answer = built
    checkout = tmp_path / "checkout"
    for package in ("edge_agent", "edge_master"):
        shutil.copytree(ROOT / package, checkout / package)
    (checkout / "models").mkdir()
    shutil.copy(release.source / f"models/{name}.toml", checkout / "models/mine.toml")
    assert_same_answer(answer, classify(replace(today, packages=checkout), "mine", tmp_path))
    shutil.rmtree(tmp_path / "cache")
