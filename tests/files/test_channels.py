import numpy as np
import pytest
import scipy.io
import torch

import torchbms as tb
from tests.support import draw, phases

OPERATOR = tb.MIMOOperator(phases(5, 7), 4)
PATHS, CHANNEL, _ = draw(OPERATOR, 6, 0.0, num_paths=3)
GAIN, AOA, AOD = (field.numpy() for field in PATHS)


def matrices(path, **options):
    return tb.ChannelFile(str(path), normalize="none", **options).matrices(OPERATOR).cdouble()


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"whatever": CHANNEL.numpy()}, {}),
        ({"H": CHANNEL.permute(1, 2, 0).numpy(), "other": GAIN}, {}),
        ({"a": GAIN, "b": CHANNEL.numpy()}, {"key": "b"}),
        ({"gain": GAIN, "sin_aoa": AOA, "sin_aod": AOD}, {}),
        (
            {"alpha": GAIN.T, "AoA_deg": np.degrees(np.arcsin(AOA.T)), "AoD_rad": np.arcsin(AOD.T)},
            {"batch_axis": "last"},
        ),
        ({"gains": GAIN, "aoa": np.arcsin(AOA), "aod": np.arcsin(AOD)}, {"angle_unit": "rad"}),
    ],
)
def test_matrices_and_paths_read_the_same(tmp_path, arrays, options):
    np.savez(tmp_path / "a.npz", **arrays)
    torch.testing.assert_close(matrices(tmp_path / "a.npz", **options), CHANNEL, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"gain": GAIN, "aoa": AOA, "aod": AOD}, {}, "--angle-unit"),
        ({"gain": GAIN, "sin_aoa": AOA, "sin_aod": AOD}, {}, "--batch-axis"),
        ({"gain": GAIN, "sin_aoa": 90 * AOA, "sin_aod": AOD}, {}, "does not hold sines"),
        ({"a": CHANNEL.numpy(), "b": CHANNEL.numpy()}, {}, "--channel-key"),
        ({"H": CHANNEL.numpy()[:, :3]}, {"batch_axis": "first"}, "3x5 channels"),
        ({"H": CHANNEL.numpy() * np.arange(6)[:, None, None]}, {}, "all zero"),
    ],
)
def test_what_is_unclear_is_refused_by_cause(tmp_path, arrays, options, message):
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    with pytest.raises(ValueError, match=message):
        matrices(tmp_path / "a.mat", **options)
