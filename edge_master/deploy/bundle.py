"""Builds the offline bundle, an archive with the agent, its dependencies as wheels, and the installer.

docs/services.md describes its contents and use.
"""

import base64
import gzip
import hashlib
import importlib.util
import io
import logging
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from filelock import FileLock
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

import edge_agent
from edge_agent.runtime_version import RUNTIME_REQUIREMENT
from edge_master.cache import cache_dir
from edge_master.errors import ClusterError, OptionError, printable

log = logging.getLogger(__name__)

ARCHITECTURES = ("aarch64", "x86_64")
PYTHONS = ("3.11", "3.13")
# These repeat pyproject.toml.
REQUIREMENTS = ("msgpack>=1.1", "numpy>=2.1", RUNTIME_REQUIREMENT, "psutil>=6", "pyzmq>=26.1")
FOLDER = "fcdcc-agent"
LOCK_FILE = "constraints.txt"  # in the provisioning folder; `make lock` writes it

_INSTALLER = "pip>=23"  # install.sh runs it from its wheel, since a fresh Debian has neither pip nor ensurepip
_NEWEST_GLIBC = 36  # the minor version of Bookworm's glibc, 2.36
_SHIPPED = ("install.sh", "systemd/edge-agent.service", "avahi/fcdcc-agent.service")
_TIMESTAMP = 946684800  # fixed, for equal bytes, and already past on a board that has no clock


def provisioning_folder() -> Path:
    """Return the folder `provisioning`, which is beside this module in a wheel and at the top of a checkout."""
    package = Path(__file__).resolve().parent
    return package / "provisioning" if (package / "provisioning").is_dir() else package.parents[1] / "provisioning"


def build_bundle(arch: str, python: str, out: Path) -> Path:
    """Write the archive for one architecture and Python to `out`, a file or an existing folder, and return its path.

    The same files and wheels give the same bytes. Wheels are cached, so later calls need no network until the lock
    file changes their versions.
    """
    if arch not in ARCHITECTURES:
        raise OptionError(
            f"there is no bundle for {arch!r}: an agent needs a 64-bit system, {' or '.join(ARCHITECTURES)}"
        )
    if python not in PYTHONS:
        raise OptionError(f"there is no bundle for Python {python!r}: choose {' or '.join(PYTHONS)}")
    home = cache_dir() / "bundles" / f"{arch}-py{python}"
    target = out / f"{FOLDER}-{home.name}.tar.gz" if out.is_dir() else out
    if not target.parent.is_dir():
        raise OptionError(f"cannot write {target}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise OptionError(f"cannot write {target}: it is not an ordinary file")
    try:
        home.mkdir(parents=True, exist_ok=True)
        with FileLock(home / "lock"):
            files = _contents(home, arch, python)
    except OSError as error:
        raise ClusterError(
            f"cannot build the bundle in {home} ({error.strerror}): set FCDCC_CACHE to a writable folder with room"
        ) from None
    try:
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:  # the archive appears whole or not at all
            _pack(files, draft := Path(scratch) / "draft")
            draft.replace(target)
    except OSError as error:
        raise OptionError(f"cannot write {target}: {error.strerror}") from None
    return target


def locked_versions(arch: str, python: str) -> dict[str, Requirement]:
    """Return the lock file's pins for a Linux device, without their markers, by canonical package name.

    The markers are evaluated here because pip would evaluate them for this machine, even when it downloads for another.
    """
    device = {
        "implementation_name": "cpython",
        "os_name": "posix",
        "platform_machine": arch,
        "platform_python_implementation": "CPython",
        "platform_system": "Linux",
        "python_full_version": f"{python}.0",
        "python_version": python,
        "sys_platform": "linux",
    }
    lines = (provisioning_folder() / LOCK_FILE).read_text(encoding="utf-8").splitlines()
    pins = [Requirement(line) for line in lines if line.strip() and not line.startswith("#")]
    return {
        canonicalize_name(pin.name): Requirement(f"{pin.name}{pin.specifier}")
        for pin in pins
        if pin.marker is None or pin.marker.evaluate(device)
    }


def download_wheels(requirements: Sequence[str], arch: str, python: str, folder: Path) -> None:
    """Download the locked wheels of these requirements and their dependencies into `folder`, for a device."""
    if not importlib.util.find_spec("pip"):
        raise ClusterError(f"a bundle's wheels are fetched with pip: add it with {sys.executable} -m ensurepip")
    # pip takes each manylinux_2_N literally, and does not add the older ones.
    tags = [*(f"manylinux_2_{minor}" for minor in range(_NEWEST_GLIBC, 16, -1)), "manylinux2014"]
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check", "--no-input"]
    command += ["--only-binary=:all:", "--implementation=cp", f"--python-version={python}", f"--dest={folder}"]
    command += [f"--platform={tag}_{arch}" for tag in tags]
    pins = locked_versions(arch, python)
    # These pins are requirements and not constraints, so that pip's error names a version that it cannot find.
    for requirement in map(Requirement, requirements):
        if pin := pins.pop(canonicalize_name(requirement.name), None):
            requirement.specifier &= pin.specifier
        command.append(str(requirement))
    with tempfile.TemporaryDirectory() as scratch:
        constraints = Path(scratch) / LOCK_FILE
        constraints.write_text("".join(f"{pin}\n" for pin in pins.values()))
        command.append(f"--constraint={constraints}")
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        reason = printable(done.stderr.strip().rpartition("\n")[2])
        raise ClusterError(
            f"pip cannot fetch the wheels for {arch} and Python {python} ({reason}): "
            "check this machine's network and pip's index"
        )


def _contents(home: Path, arch: str, python: str) -> dict[str, bytes]:
    """Return the archive's files by path. VERSION ends in a hash of all the others."""
    files = {Path(name).name: _text(provisioning_folder() / name) for name in _SHIPPED}
    files["TARGET"] = f"{arch} {python}\n".encode()
    files[f"wheels/fcdcc_agent-{edge_agent.__version__}-py3-none-any.whl"] = _agent_wheel()
    files |= {f"wheels/{path.name}": path.read_bytes() for path in _wheels(home, arch, python)}
    listing = "".join(f"{_sha256(data)} {name}\n" for name, data in sorted(files.items()))
    return files | {"VERSION": f"{edge_agent.__version__}+{_sha256(listing.encode())[:12]}\n".encode()}


def _wheels(home: Path, arch: str, python: str) -> list[Path]:
    """Return the dependencies' wheels from the cache in `home`, downloading them if any is damaged or outdated."""
    wanted = (*REQUIREMENTS, _INSTALLER)
    folder = home / f"wheels-{_sha256(repr((wanted, _NEWEST_GLIBC)).encode())[:12]}"
    if not (_is_whole(folder) and _follows_lock(folder, locked_versions(arch, python))):
        log.info("downloading the agent's wheels for %s and Python %s", arch, python)
        with tempfile.TemporaryDirectory(dir=home) as scratch:
            download_wheels(wanted, arch, python, fresh := Path(scratch) / "wheels")
            (fresh / "SHA256SUMS").write_bytes(_sums(fresh))
            shutil.rmtree(folder, ignore_errors=True)
            fresh.rename(folder)
    return sorted(folder.glob("*.whl"))


def _sums(folder: Path) -> bytes:
    return "".join(f"{_sha256(path.read_bytes())}  {path.name}\n" for path in sorted(folder.glob("*.whl"))).encode()


def _is_whole(folder: Path) -> bool:
    sums = folder / "SHA256SUMS"
    return sums.is_file() and sums.read_bytes() == _sums(folder) != b""


def _follows_lock(folder: Path, pins: Mapping[str, Requirement]) -> bool:
    wheels = (parse_wheel_filename(path.name) for path in folder.glob("*.whl"))
    return all(version in pins[name].specifier for name, version, _, _ in wheels if name in pins)


def _agent_wheel() -> bytes:
    """Return a wheel of the `edge_agent` that is running, since an installed gateway has no source tree to build."""
    package, version = Path(edge_agent.__file__).parent, edge_agent.__version__
    files = {path.relative_to(package.parent).as_posix(): _text(path) for path in sorted(package.rglob("*.py"))}
    info = f"fcdcc_agent-{version}.dist-info"
    needs = "".join(f"Requires-Dist: {requirement}\n" for requirement in REQUIREMENTS)
    texts = {
        "METADATA": f"Metadata-Version: 2.1\nName: fcdcc-agent\nVersion: {version}\nLicense: MIT\n{needs}",
        "WHEEL": "Wheel-Version: 1.0\nGenerator: fcdcc\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "entry_points.txt": "[console_scripts]\nedge-agent = edge_agent.cli:main\n",
    }
    files |= {f"{info}/{name}": text.encode() for name, text in texts.items()}
    record = ""
    for name, data in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
        record += f"{name},sha256={digest},{len(data)}\n"
    files[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as wheel:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            wheel.writestr(entry, data)
    return buffer.getvalue()


def _pack(files: Mapping[str, bytes], path: Path) -> None:
    with (
        path.open("wb") as file,
        # Level 0 only stores: wheels are compressed already, and deflate's output differs from one zlib to another.
        gzip.GzipFile("", "wb", 0, file, mtime=0) as stream,
        tarfile.open(fileobj=stream, mode="w") as archive,
    ):
        for name in ("", "wheels", *sorted(files)):
            entry, data = tarfile.TarInfo(f"{FOLDER}/{name}"), files.get(name, b"")
            entry.type = tarfile.REGTYPE if name in files else tarfile.DIRTYPE
            entry.mode = 0o755 if entry.isdir() or name.endswith(".sh") else 0o644
            entry.size, entry.mtime = len(data), _TIMESTAMP
            archive.addfile(entry, io.BytesIO(data))


def _text(path: Path) -> bytes:
    """Return a file's bytes with LF line ends. Git can check files out with CRLF, which a shell does not read."""
    return path.read_bytes().replace(b"\r\n", b"\n")


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
