"""Runs the scripts of benchmarks/, and reads what they print."""

import re
import subprocess
import sys

from tests.support.command import ROOT


def script(words, statuses=(0,)):
    """Run `python -m benchmarks.WORDS`, split at spaces."""
    command = [sys.executable, "-m", *f"benchmarks.{words}".split()]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=240)
    assert done.returncode in statuses, done.stderr
    assert "Traceback" not in done.stderr
    return done


def figures(done, start):
    """Return the numbers of the one line that starts with `start`, in which each # stands for a finite number."""
    pattern = re.escape(start).replace(r"\#", r"(-?[0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?)")
    matches = [match for line in done.stdout.splitlines() if (match := re.match(pattern, line))]
    assert len(matches) == 1, f"{len(matches)} lines start with {start!r} in:\n{done.stdout}"
    return [float(number) for number in matches[0].groups()]
