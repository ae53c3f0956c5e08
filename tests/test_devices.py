import subprocess
import sys

from tests.support import ROOT


def test_every_estimator_and_receiver_on_a_pretend_device():
    """In a process of its own, because a backend cannot be unregistered."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/on_pretend_device.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-6000:]
