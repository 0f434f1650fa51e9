"""The Python interface. Its two classes wrap the ClusterHandle and the Session that the commands use."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from edge_agent.runtime_version import require_runtime
from edge_master.cleanup import Cleanup
from edge_master.cluster.cluster_file import read_cluster
from edge_master.cluster.roster import make_roster
from edge_master.coding.codes import Code
from edge_master.coding.types import Wire
from edge_master.errors import ClusterError, FcdccError, InputError, ModelError, OptionError
from edge_master.execution.handle import ClusterHandle
from edge_master.execution.session import Session
from edge_master.graph.load import load_model
from edge_master.graph.model import Metadata, ValueSpec
from edge_master.planning.options import CodeName, Objective, PlanName, make_options
from edge_master.sim.cluster import SimulatedCluster
from edge_master.zoo.named import find_model

log = logging.getLogger(__name__)

_PROVIDER = "CPUExecutionProvider"


class Cluster:
    """Agents, and the gateway's connections to them. Make one with `connect`, `from_file` or `simulate`.

    Any number of sessions can share it. Close it, or use it in a `with` block.
    """

    _handle: ClusterHandle
    _cleanup: Cleanup

    def __init__(self) -> None:
        raise TypeError("make a Cluster with Cluster.connect, Cluster.from_file or Cluster.simulate")

    @classmethod
    def connect(cls, addresses: Iterable[str], *, reply: str | None = None, insecure: bool = False) -> Self:
        """Connect to agents without keys, each given as HOST or HOST:PORT. Beyond loopback that takes `insecure`."""
        return cls._of(ClusterHandle.connect(make_roster(addresses, reply=reply, insecure=insecure)))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, reply: str | None = None, insecure: bool = False) -> Self:
        """Connect to the agents of a cluster file, as `edge-master keys` writes it."""
        return cls._of(ClusterHandle.connect(read_cluster(os.fspath(path), reply=reply, insecure=insecure)))

    @classmethod
    def simulate(
        cls, agents: int, *, faults: Sequence[str] = (), device: str | None = None, link: str | None = None
    ) -> Self:
        """Start agent processes on this machine. The texts are those of --fault, --device and --link."""
        return cls._of(SimulatedCluster(agents, faults=faults, device=device, link=link))

    @classmethod
    def _of(cls, handle: ClusterHandle) -> Self:
        cluster = cls.__new__(cls)
        cluster._handle = handle
        cluster._cleanup = Cleanup(cluster, handle.close)
        return cluster

    @property
    def addresses(self) -> tuple[str, ...]:
        return self._handle.fleet.addresses

    def close(self) -> None:
        self._cleanup.run()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class InferenceSession:
    """Stands in for `onnxruntime.InferenceSession`, and may be called from several threads.

    `model` is a path, the bytes of an ONNX file, or a name such as "resnet50". The options are those of
    `edge-master run`, and under plan="every-conv", `code` may also be a `Code` of your own.

    Close it, or use it in a `with` block, to take its model off the agents.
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
        wire: Wire = "f32",
        objective: Objective = "latency",
        verify: bool = False,
    ) -> None:
        require_runtime(FcdccError)
        if not isinstance(cluster, Cluster):
            raise ClusterError(f"the second argument must be a Cluster, such as Cluster.simulate(4), not {cluster!r}")
        if not isinstance(model, str | os.PathLike | bytes):
            raise ModelError(f"the model must be a path, a name or an ONNX file's bytes, not {type(model).__name__}")
        self._cluster = cluster  # A cluster closes when its last reference goes.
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
        self._cleanup = Cleanup(self, self._session.close)

    def run(
        self, output_names: Sequence[str] | None, input_feed: Mapping[str, Any], run_options: object = None
    ) -> list[Any]:
        """Return the named outputs, or all of them for None. `run_options` is accepted and has no effect."""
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

    def get_overridable_initializers(self) -> list[ValueSpec]:
        """Return an empty list. Weights are placed on the agents beforehand, so no frame can override one."""
        return []

    def get_providers(self) -> list[str]:
        return [_PROVIDER]

    def set_providers(
        self,
        providers: Sequence[str | tuple[str, Mapping[str, Any]]] | None = None,
        provider_options: Sequence[Mapping[str, Any]] | None = None,
    ) -> None:
        """Every device computes on its CPU. As in ONNX Runtime, a provider that is not available brings a warning."""
        listed = providers if isinstance(providers, list | tuple) else () if providers is None else [None]
        names = [entry[0] if isinstance(entry, tuple) and entry else entry for entry in listed]
        if not all(isinstance(name, str) for name in names):
            raise OptionError(f"the providers must be a list of names, such as {[_PROVIDER]}, not {providers!r}")
        for name in names:
            if name != _PROVIDER:
                log.warning("the provider %r is not available: the gateway and its agents use %s", name, _PROVIDER)

    def close(self) -> None:
        """Take the model off the agents. Frames that are running still finish, and the cluster stays open."""
        self._cleanup.run()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
