import onnx
import pytest

from tests.support.models import small_cnn


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "small.onnx"
    onnx.save(small_cnn()[0], path)
    return path


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FCDCC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
