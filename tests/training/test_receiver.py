import lightning
import pytest
import torch

import torchbms as tb
from torchbms.cli import main
from torchbms.receiver import Frame, JointReceiver, Uplink
from torchbms.training import JointReceiverModule, SlotDataModule

UPLINK = Uplink(rx=8, users=2, resource_blocks=1, bits_per_symbol=2, model="sparse")
SMALL = (
    "--rx 8 --users 2 --model sparse --system.resource_blocks 1 --data.val_size 2 "
    "--trainer.enable_progress_bar false --trainer.val_check_interval 2"
)


def fitted(frame, steps, prior, val_size=6):
    """The held-out cross-entropy before and after."""
    module = JointReceiverModule(
        JointReceiver(frame, 8, prior=prior, num_rounds=4), learning_rate=0.5
    )
    data = SlotDataModule(UPLINK, snr_db=(-4, 0), val_snr_db=[-2], val_size=val_size, batch_size=4)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = lightning.Trainer(max_steps=steps, accelerator="cpu", num_sanity_val_steps=0, **quiet)
    (before,) = trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    (after,) = trainer.validate(module, data, verbose=False)
    return before["val/cross_entropy"], after["val/cross_entropy"]


def test_training_mends_a_spoiled_prior():
    prior = tb.load_pretrained("neural")
    with torch.no_grad():  # it now keeps the noise of every cell
        prior.weights.network.head.bias[:2] += 6
    before, after = fitted(UPLINK.frame(), 16, prior)
    assert after < before - 0.005


@pytest.mark.filterwarnings("error::torchbms.MisfitWarning")  # a slot fails by chance
def test_pilots_that_are_a_parameter_learn():
    usual = UPLINK.frame()
    pilots = torch.nn.Parameter(usual.pilots / 2)
    frame = Frame(pilots, usual.data, fft_size=16, bits_per_symbol=2)
    before, after = fitted(frame, 20, tb.load_pretrained("neural").requires_grad_(False), 24)
    assert pilots.norm() > usual.pilots.norm() / 2
    assert after < before - 0.02


def test_the_recipe_exports_a_prior_and_resumes_exactly(tmp_path, capsys):
    def train(flags):
        assert main(f"train {flags} --out {tmp_path}".split()) == 0

    train(f"receiver {SMALL} --steps 4 --name whole")
    assert "Cross-entropy per bit on 2 held-out slots" in capsys.readouterr().out
    train(f"receiver {SMALL} --steps 2 --name halves")
    train(f"--resume {tmp_path}/halves --steps 4")
    whole, halves, start = map(
        tb.load_pretrained, (tmp_path / "whole", tmp_path / "halves", "neural")
    )
    torch.testing.assert_close(halves.weights.state_dict(), whole.weights.state_dict())
    assert not torch.equal(whole.weights.network.head.weight, start.weights.network.head.weight)
    assert JointReceiver(UPLINK.frame(), 8, prior=whole).weights is whole.weights


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tx 4", "tx"),
        ("--channels a.npz", "simulated slots"),
        ("--option num_layers=2", "no option 'num_layers'"),
        ("--option num_rounds=2", "num_rounds"),
        ("--start gridless", "neural"),
    ],
)
def test_settings_that_do_not_apply_to_a_receiver_are_refused(flags, message, tmp_path, capsys):
    assert main(f"train receiver {SMALL} {flags} --steps 1 --out {tmp_path}".split()) == 2
    assert message in capsys.readouterr().err
