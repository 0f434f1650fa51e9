"""Names, paths and the cache, with the small seeded model."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock

from edge_master.cache import cache_dir
from edge_master.errors import ModelError
from edge_master.zoo import named
from edge_master.zoo.card import card_paths
from edge_master.zoo.named import find_model

FIND = "from edge_master.zoo.named import find_model; find_model('lenet5', lambda line: print(line, flush=True))"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FCDCC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def card(tmp_path, monkeypatch):
    """A copy of LeNet-5's card that a test may edit."""
    path = Path(shutil.copy(card_paths()["lenet5"], tmp_path))
    monkeypatch.setattr(named, "card_paths", lambda: {"lenet5": path})
    return path


def find(model):
    lines = []
    return find_model(model, lines.append), "\n".join(lines)


def start_finding():
    return subprocess.Popen([sys.executable, "-c", FIND], stdout=subprocess.PIPE, text=True)


def test_cache_folder_follows_the_environment(cache, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert cache_dir() == cache
    monkeypatch.setenv("FCDCC_CACHE", "")
    assert cache_dir() == tmp_path / "xdg/fcdcc"
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert cache_dir() == tmp_path / "home/.cache/fcdcc"


def test_a_model_is_built_once_and_owns_up_to_its_weights_every_time(cache):
    path, first = find("lenet5")
    again, second = find("lenet5")
    assert path == again and path.name == "lenet5.onnx" and path.is_relative_to(cache / "models/v1")
    assert "Building" in first and "Building" not in second
    assert "seeded random weights" in first and "seeded random weights" in second


def test_anything_but_a_name_is_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lenet5").touch()
    assert find("./lenet5") == find(Path("lenet5")) == (Path("lenet5"), "")


@pytest.mark.parametrize(("model", "cause"), [("resnet51", "not exist"), ("", "not exist"), (".", "not a file")])
def test_a_missing_model_lists_the_names(model, cause):
    with pytest.raises(ModelError, match=f"{cause}.*alexnet, detr, lenet5, resnet18, resnet50, vgg16"):
        find(model)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-1]),
        lambda path: path.write_bytes(path.read_bytes()[:100_000] + bytes(4) + path.read_bytes()[100_004:]),
        lambda path: path.write_bytes(b""),
        lambda path: path.unlink(),
        lambda path: path.with_suffix(".crc32").write_bytes(b"\xff"),
        lambda path: path.rename(path.with_suffix(".partial")),
    ],
    ids=["cut short", "changed", "emptied", "deleted", "bad checksum", "killed build"],
)
def test_a_damaged_file_is_rebuilt_the_same(damage):
    path, _ = find("lenet5")
    sound = path.read_bytes()
    damage(path)
    assert "Building" in find("lenet5")[1]
    assert path.read_bytes() == sound and not path.with_suffix(".partial").exists()


def test_a_changed_card_is_rebuilt(card):
    before = find("lenet5")[0].read_bytes()
    card.write_text(card.read_text().replace("seed = 5", "seed = 6"))
    assert find("lenet5")[0].read_bytes() != before


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("format = 1", "format = 2", "format 2"), ("[chain]", "[chian]", "lacks"), ("kernel", "kernal", "kernal")],
)
def test_a_bad_card_is_named(card, old, new, cause):
    card.write_text(card.read_text().replace(old, new))
    with pytest.raises(ModelError, match=f"lenet5.toml.*{cause}"):
        find("lenet5")


def test_two_processes_build_it_once():
    path, _ = find("lenet5")
    sound = path.read_bytes()
    path.unlink()
    with FileLock(path.with_suffix(".lock")):
        processes = [start_finding(), start_finding()]
        assert all("Waiting" in process.stdout.readline() for process in processes)
    said = "".join(process.communicate(timeout=120)[0] for process in processes)
    assert [process.returncode for process in processes] == [0, 0]
    assert said.count("Building") == 1 and path.read_bytes() == sound


def test_an_unusable_cache_names_the_cure(cache):
    cache.write_text("a file where the folder should be")
    with pytest.raises(ModelError, match="set FCDCC_CACHE"):
        find("lenet5")
