"""The `edge-master` command, as a process."""

import json
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from edge_master.cli.main import main

ROOT = Path(__file__).parents[2]
COMMAND = (sys.executable, "-m", "edge_master")
TWO_LATE = "--model resnet50 --sim 6 --tolerate 2 --plan every-conv --code crme --fault 0:delay=2 --fault 1:delay=2"


def edge_master(words, *, cwd, status=0, command=COMMAND, env=None):
    """`words` are split at spaces."""
    done = subprocess.run([*command, *words.split()], cwd=cwd, env=env, capture_output=True, text=True, timeout=240)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    done.stderr = without_progress(done.stderr)
    return done


def without_progress(stderr):
    """Whether a command says that it is still at work depends on the machine's load."""
    return re.sub(r"(?m)^still .* \(\d+ s\)\n", "", stderr)


def records(done):
    """Every line of stdout must be JSON."""
    return [json.loads(line) for line in done.stdout.splitlines()]


def forked(words, cwd, env=None):
    """(status, stdout, stderr) of the command in a process that has its imports done, which saves a second a case."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", "edge_master.api", "edge_master.cli.app"])
    process = context.Process(target=_run_main, args=(words, cwd, env or {}), daemon=True)
    process.start()
    process.join(240)
    return process.exitcode, (cwd / "stdout").read_text(), without_progress((cwd / "stderr").read_text())


def _run_main(words, cwd, env):
    os.environ.update(env)
    tempfile.tempdir = None
    os.chdir(cwd)
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), descriptor)
    sys.argv[1:] = words.split()
    main()
