"""Work on several cores gives what one core gives."""

import itertools
import multiprocessing
import os
import signal
import sys
import time
import warnings

import numpy as np
import pytest
import torch

from tests.cli.test_slots import untimed
from torchbms._workers import mapped
from torchbms.cli import main
from torchbms.experiments import read_error_rates

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def test_results_come_in_order_from_other_processes_with_their_warnings():
    def work(number):
        time.sleep(0.05 * (number == 0))
        if number == 3:
            warnings.warn("three", stacklevel=1)
        return torch.tensor([number, os.getpid()])

    with pytest.warns(UserWarning, match="three"), mapped(work, itertools.count(), 2) as results:
        numbers, processes = torch.stack([*itertools.islice(results, 6)]).mT.tolist()
    assert numbers == [*range(6)]
    assert len({*processes} - {os.getpid()}) == 2


@pytest.mark.parametrize(
    ("failure", "error"),
    [
        (lambda: int("x"), ValueError),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), MemoryError),
    ],
)
def test_a_failure_comes_back_and_ends_the_other_workers(failure, error):
    def work(number):
        return time.sleep(600) if number else failure()

    with pytest.raises(error), mapped(work, range(4), 2) as results:
        next(results)
    assert not multiprocessing.active_children()


@pytest.fixture
def on_cores(tmp_path, monkeypatch):
    def run(count, command):
        monkeypatch.setattr(torch, "get_num_threads", lambda: count)
        assert main(command.split()) == 0

    monkeypatch.chdir(tmp_path)
    return run


UPLINK = "--rx 8 --users 2 --bits-per-symbol 2 --resource-blocks 1 --model sparse"


@pytest.mark.parametrize(
    ("flags", "command", "name"),
    [
        ("--rx 8 --tx 4 --num-channels 5", "estimate", "channel"),
        (f"--slots 5 {UPLINK}", "decode", "llrs"),
    ],
)
def test_the_commands_give_the_same(flags, command, name, on_cores):
    on_cores(1, f"simulate --out in.npz {flags}")
    for count in (1, 2):
        on_cores(count, f"{command} in.npz --out {count}.npz")
    np.testing.assert_allclose(np.load("2.npz")[name], np.load("1.npz")[name], atol=0.02)


def test_a_link_stops_at_the_same_block_however_far_its_limit(on_cores):
    flags = f"{UPLINK} --receivers joint --antenna-snr-db -5 5 --max-errors 9"
    on_cores(1, f"link --out 1 {flags} --max-blocks 400")
    on_cores(2, f"link --out 2 {flags} --max-blocks 1000000000000")
    one, two = (read_error_rates(f"{count}/errors.csv") for count in (1, 2))
    assert untimed(one) == untimed(two)
    assert all(9 <= rate.block_errors < 13 for rate in two)
