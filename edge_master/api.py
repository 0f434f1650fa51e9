"""The Python interface: a cluster, and a model on it."""

import logging
import os
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from edge_master.cluster.cluster_file import read_cluster
from edge_master.cluster.roster import make_roster
from edge_master.coding.codes import Code
from edge_master.errors import ClusterError, InputError, ModelError
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.session import Session
from edge_master.graph.load import load_model
from edge_master.graph.model import Metadata, ValueSpec
from edge_master.planning.options import CodeName, Objective, PlanName, WireName, make_options
from edge_master.sim.cluster import SimulatedCluster
from edge_master.zoo.named import find_model

log = logging.getLogger(__name__)


class Cluster:
    """Agents, and the gateway's connections to them. Make one with `connect`, `from_file` or `simulate`.

    Any number of sessions can share it. Close it, or use it in a `with` block.
    """

    _handle: ClusterHandle

    def __init__(self) -> None:
        raise TypeError("make a Cluster with Cluster.connect, Cluster.from_file or Cluster.simulate")

    @classmethod
    def connect(cls, addresses: Iterable[str], *, reply: str | None = None, insecure: bool = False) -> Self:
        """Agents without keys, each as HOST or HOST:PORT. Beyond loopback that takes `insecure`."""
        return cls._of(ClusterHandle.connect(make_roster(addresses, reply=reply, insecure=insecure)))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, reply: str | None = None, insecure: bool = False) -> Self:
        """The agents and keys of a cluster file, as `edge-master keys` writes it."""
        return cls._of(ClusterHandle.connect(read_cluster(os.fspath(path), reply=reply, insecure=insecure)))

    @classmethod
    def simulate(
        cls, agents: int, *, faults: Sequence[str] = (), device: str | None = None, link: str | None = None
    ) -> Self:
        """Agent processes on this machine. The texts are those of --fault, --device and --link."""
        return cls._of(SimulatedCluster(agents, faults=faults, device=device, link=link))

    @classmethod
    def _of(cls, handle: ClusterHandle) -> Self:
        cluster = cls.__new__(cls)
        cluster._handle = handle
        weakref.finalize(cluster, handle.close)
        return cluster

    @property
    def addresses(self) -> tuple[str, ...]:
        return self._handle.fleet.addresses

    def close(self) -> None:
        self._handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class InferenceSession:
    """Stands in for `onnxruntime.InferenceSession`, and may be called from several threads.

    `model` is a path, the bytes of an ONNX file, or a name such as "resnet50". The options are those of
    `edge-master run`, and under plan="every-conv", `code` may also be a `Code` of your own.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | bytes,
        cluster: Cluster,
        *,
        tolerate: int | None = None,
        plan: PlanName = "auto",
        code: CodeName | Code = "systematic",
        split: str | tuple[int, int] | None = None,
        wire: WireName = "f32",
        objective: Objective = "latency",
        verify: bool = False,
    ) -> None:
        if not isinstance(cluster, Cluster):
            raise ClusterError(f"the second argument must be a Cluster, such as Cluster.simulate(4), not {cluster!r}")
        if not isinstance(model, str | os.PathLike | bytes):
            raise ModelError(f"the model must be a path, a name or an ONNX file's bytes, not {type(model).__name__}")
        self._cluster = cluster  # it closes when the last reference goes
        handle = cluster._handle
        options = make_options(
            len(handle.fleet.addresses),
            tolerate=tolerate,
            plan=plan,
            code=code,
            split=split,
            wire=wire,
            objective=objective,
            verify=verify,
        )
        source = model if isinstance(model, bytes) else find_model(model, lambda line: log.warning("%s", line))
        self._session = Session(load_model(source), handle, options)
        weakref.finalize(self, self._session.close)

    def run(
        self, output_names: Sequence[str] | None, input_feed: Mapping[str, Any], run_options: object = None
    ) -> list[Any]:
        """The named outputs, or all of them for None. `run_options` is accepted and has no effect."""
        known = [spec.name for spec in self._session.model.outputs]
        if isinstance(output_names, str):
            raise InputError(f"the output names must be a list, such as {known[:1]}, or None for all")
        names = list(output_names or known)
        if unknown := [name for name in names if name not in known]:
            raise InputError(f"the model has no output named {unknown[0]!r}; give a list from {known}")
        outputs, _ = self._session.run(input_feed)
        return [outputs[name] for name in names]

    def get_inputs(self) -> list[ValueSpec]:
        """Each has a `name`, a `type` and a `shape`, as in ONNX Runtime."""
        return list(self._session.model.inputs)

    def get_outputs(self) -> list[ValueSpec]:
        return list(self._session.model.outputs)

    def get_modelmeta(self) -> Metadata:
        return self._session.model.meta
