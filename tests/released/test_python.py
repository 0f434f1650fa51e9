"""Python programs written for a release still work."""

import json
from pathlib import Path

import numpy as np

from tests.released.checks import assert_accurate, assert_values_kept, plain_session
from tests.released.releases import free_ports
from tests.released.samples import write_samples

HERE = Path(__file__).parent


def test_every_public_name_accepts_the_released_arguments(release, today, tmp_path):
    released, current = (
        json.loads(version.python(HERE / "describe_api.py", cwd=tmp_path).stdout) for version in (release, today)
    )
    assert "Cluster.simulate" in released and set(released) <= set(current)
    for name, before in released.items():
        assert set(before["bases"]) <= set(current[name]["bases"]), name
        old, new = before["parameters"], current[name]["parameters"]
        assert (old is None) == (new is None), f"{name} changed between a call and a value"
        if old is None:
            continue
        positional = [[key for key in side if side[key]["kind"].startswith("POSITIONAL")] for side in (old, new)]
        assert positional[1][: len(positional[0])] == positional[0], name
        for key, parameter in old.items():
            assert key in new and new[key]["kind"] in (parameter["kind"], "POSITIONAL_OR_KEYWORD"), (name, key)
            assert parameter["default"] in (None, new[key]["default"]), f"the default of {key} in {name} changed"
        for key in new.keys() - old.keys():
            assert new[key]["default"] or new[key]["kind"].startswith("VAR"), f"{name} now requires {key}"


def test_a_program_for_the_release_sees_the_same(release, today, tmp_path):
    write_samples(tmp_path)
    (expected,) = plain_session(tmp_path / "classifier.onnx").run(None, {"input": np.load(tmp_path / "frames/0.npy")})
    release.make_keys(ports := free_ports(3), cwd=tmp_path)
    seen = []
    with release.agents(ports, cwd=tmp_path):
        for version in (release, today):
            seen.append(json.loads(version.python(HERE / "program.py", cwd=tmp_path).stdout))
            with np.load(tmp_path / "outputs.npz") as outputs:
                assert len(outputs) == 6
                for output in outputs.values():
                    assert_accurate(output, expected)
    assert_values_kept(*seen)
