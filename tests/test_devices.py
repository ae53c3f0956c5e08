import subprocess
import sys

import pytest
from torch.utils import backend_registration

from tests.support import ROOT


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this PyTorch has no backends in Python",
)
def test_every_estimator_and_receiver_on_a_pretend_device():
    """In a process of its own, because a backend cannot be unregistered."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/on_pretend_device.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-6000:]
