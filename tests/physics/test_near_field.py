"""Sources that are near, and panels that lie far apart."""

import math
import warnings

import numpy as np
import pytest
import torch

import torchbms as tb
from tests.physics.test_front_ends import ring, scored
from tests.receiver import slots
from tests.solvers.kinds import ALL
from tests.support import phases, randn, rng
from torchbms.cli import main
from torchbms.files.capture import Capture, read_capture, write_capture
from torchbms.physics.geometry import Derivatives
from torchbms.pursuit.coherence import Coherences, receive_coherences
from torchbms.receiver import JointReceiver


def near(size=48, min_range=40.0, num_tx=2, **options):
    pilots = tb.zadoff_chu_pilots(num_tx, 16, num_taps=options.get("num_taps", 1))
    return tb.MIMOOperator(pilots, rx_array=tb.ULA(size, min_range=min_range), **options)


def panels(*corners):
    square = torch.cartesian_prod(*[torch.arange(3.0) / 2] * 2)
    return (torch.tensor(corners)[:, None] + square).flatten(0, 1)


FOUR = panels((0, 0.0), (0, 40), (40, 0), (40, 40))
ARRAYS = {
    "line": lambda: tb.ULA(12, min_range=8.0),
    "calibrated": lambda: tb.ULA(6, min_range=4.0, calibration=randn(12), polarizations=2),
    "plane": lambda: tb.UPA(4, 5, min_range=4.0),
    "ring": lambda: tb.PositionArray(ring(12), min_range=3.0),
    "panels": lambda: tb.PositionArray(FOUR),
    "scattered panels": lambda: tb.PositionArray(panels((0, 0.0), (7, 31), (43, 12), (-20, 29))),
    "near panels": lambda: tb.PositionArray(FOUR, min_range=2000.0),
}


@pytest.mark.parametrize("name", ["line", "plane", "ring", "near panels"])
def test_a_path_has_the_phases_of_the_distances_to_its_source(name):
    array = ARRAYS[name]()
    operator = tb.MIMOOperator(torch.ones(1, 1).cdouble(), rx_array=array)
    paths = tb.random_paths(operator, 1, 5, generator=rng())
    places = array.element_positions() - array.element_positions().mean(0)
    sines = paths.sin_aoa.view(5, 1, -1) * 0.7
    source = torch.cat([sines, (1 - sines.square().sum(2, keepdim=True)).sqrt()], 2)
    distances = (source * paths.rx_range[..., None] - torch.nn.functional.pad(places, (0, 1))).norm(
        dim=2
    )
    ratio = operator.channel(paths._replace(sin_aoa=paths.sin_aoa * 0.7))[..., 0]
    ratio = ratio * torch.exp(-2j * math.pi * distances)
    assert (paths.rx_range >= array.min_range).all()
    torch.testing.assert_close(ratio, ratio[:, :1].expand_as(ratio))


@pytest.mark.parametrize("name", ARRAYS)
def test_the_derivatives_are_those_of_finite_differences(name):
    operator = tb.MIMOOperator(phases(2, 4), rx_array=ARRAYS[name]())
    paths = tb.random_paths(operator, 3, 2, generator=rng())
    array, directions = operator.rx, operator.sides(operator.directions(paths))[0]
    ours, numerical = array.derivatives(operator.pilots), Derivatives(array, operator.pilots)
    numerical.centre = ours.centre
    moving = [True, *(axis.continuous for axis in array.axes(array.sizes))]
    found, expected = (each.first(directions)[:, :, moving] for each in (ours, numerical))
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("name", ["line", "calibrated", "plane"])
def test_comparing_only_nearby_cells_finds_the_closest(name):
    array = ARRAYS[name]().searched()
    grid = array.oversampled(3)
    directions = array.grid_directions(grid, randn(1))
    ours = receive_coherences(array, grid, directions)
    dense = Coherences.of(array.steering(directions))
    torch.testing.assert_close(ours.products, dense.products.gather(1, ours.cells))
    assert ours.products.numel() < dense.products.numel() or name == "plane"
    torch.testing.assert_close(ours.nearest(), dense.nearest())


@torch.no_grad()
@pytest.mark.parametrize("end", ["rx_array", "tx_array"])
@pytest.mark.parametrize("name", ARRAYS)
def test_the_reported_paths_rebuild_the_estimate_at_either_end(name, end):
    array = ARRAYS[name]()
    pilots = phases(array.size if end == "tx_array" else 4, 48).cfloat()
    operator = tb.MIMOOperator(pilots, None if end == "rx_array" else 8, **{end: array})
    channel = operator.channel(tb.random_paths(operator, 1, 6, generator=rng()))
    channel = tb.normalize(channel, per_channel=True)
    found = tb.GridlessBMS(operator)(tb.observe(operator, channel, 8.0, generator=rng()), 8.0)
    assert tb.nmse_db(found.channel, channel) < -11
    assert tb.nmse_db(operator.channel(found.paths), found.channel) < -12


@pytest.mark.filterwarnings("ignore::torchbms.MisfitWarning")
@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("kind", ["near", "taps", "panels"])
def test_every_estimator_serves_them(name, kind):
    operator = near(32, 30.0, num_taps=1 + 2 * (kind == "taps"))
    if kind == "panels":
        operator = tb.MIMOOperator(operator.pilots, rx_array=ARRAYS["panels"]())
    plain = operator.replaced(operator.source, grid=None, rx_array=tb.ULA(operator.num_rx))
    ours, usual = (scored(ALL[name](each, 2).eval(), count=4) for each in (operator, plain))
    assert ours < usual / 3


@torch.no_grad()
@pytest.mark.parametrize("kind", [tb.GridlessBMS, tb.NeuralBMS])
def test_ranges_are_found_within_their_standard_errors(kind):
    operator = near()
    paths = tb.random_paths(operator, 1, 48, generator=rng())
    ranges = 40 + 30 * torch.rand(48, 1, generator=rng())
    paths = paths._replace(gain=2 * paths.gain.sgn(), sin_aoa=paths.sin_aoa / 2, rx_range=ranges)
    channel = operator.channel(paths)
    found = kind(operator)(tb.observe(operator, channel, 8.0, generator=rng()), 8.0)
    sigmas = (found.paths.rx_range - ranges)[:, 0] / found.std_errors.rx_range[:, 0]
    assert 0.7 < sigmas.square().mean().sqrt() < 1.4
    assert found.paths.tx_range.isinf().all()
    assert not any(field.isnan().any() for field in (*found.paths, *found.std_errors))
    bound = 10 * tb.cramer_rao_bound(operator, paths, 8.0).mean().log10()
    assert abs(tb.nmse_db(found.channel, channel) - bound) < 1.5


@torch.no_grad()
@pytest.mark.parametrize("name", ["panels", "scattered panels"])
def test_the_phases_between_panels_place_a_strong_path_within_a_fringe(name):
    operator = tb.MIMOOperator(phases(1, 16).cfloat(), rx_array=ARRAYS[name]())
    paths = tb.random_paths(operator, 1, 8, generator=rng())
    paths = paths._replace(gain=2 * paths.gain.sgn(), sin_aoa=0.8 * paths.sin_aoa)
    samples = tb.observe(
        operator, operator.channel(paths), 35.0, adc=tb.IdealADC(), generator=rng()
    )
    found = tb.GridlessBMS(operator, 1, adc=tb.IdealADC())(samples, 35.0).paths
    assert ((found.sin_aoa - paths.sin_aoa).abs() < 2e-4).all()
    torch.testing.assert_close(found.gain, paths.gain, atol=0.03, rtol=0)


@torch.no_grad()
@pytest.mark.parametrize("end", ["receive", "transmit"])
def test_the_test_of_fit_names_curved_wavefronts(end):
    curved = near(64, 60.0)
    if end == "transmit":
        curved = tb.MIMOOperator(phases(32, 48).cfloat(), 4, tx_array=tb.ULA(32, min_range=16.0))
    ends = {"rx_array": tb.ULA(curved.num_rx), "tx_array": tb.ULA(curved.num_tx)}
    plane = curved.replaced(curved.source, grid=None, **ends)

    def estimated(truth, stated, model="sparse"):
        channel = tb.random_channels(truth, 16, model=model, generator=rng())
        return tb.NeuralBMS(stated)(tb.observe(truth, channel, 15.0, generator=rng()), 15.0)

    with pytest.warns(tb.MisfitWarning, match=f"{end} array are curved.*min_range"):
        estimated(curved, plane)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimated(curved, curved)
        estimated(plane, plane, "clustered")


@torch.no_grad()
def test_one_cluster_that_happens_to_bulge_counts_once_however_often_it_is_captured():
    operator = near(32, None, num_tx=1)
    channels = tb.random_channels(operator, 64, model="clustered", generator=rng())
    estimator = tb.NeuralBMS(operator)
    first = estimator(tb.observe(operator, channels, 15.0, generator=rng()), 15.0)
    same = channels[first.bulge[:, 0].argmax()].expand(32, -1, -1)
    again = estimator(tb.observe(operator, same, 15.0, generator=rng()), 15.0)
    assert again.bulge[:, 0].mean() > 0.25
    assert not again.remarks()


@pytest.mark.parametrize("kind", [tb.GridlessBMS, tb.NeuralBMS])
def test_gradients_and_starts_pass_through_a_range(kind):
    operator = near(16, 12.0).with_pilots(tb.LearnablePilots(phases(2, 16).cfloat()))
    channel = tb.random_channels(operator, 4, model="sparse", generator=rng())
    signs = tb.observe(operator, channel, 8.0, generator=rng()).detach()
    first = kind(operator)(signs, 8.0)
    tb.nmse(first.channel, channel).sum().backward()
    assert all(x.grad.isfinite().all() and x.grad.any() for x in operator.parameters())
    with torch.no_grad():
        again = kind(operator)(signs, 8.0, start=first)
    assert tb.nmse_db(again.channel, channel) < tb.nmse_db(first.channel, channel) + 1


@torch.no_grad()
@pytest.mark.parametrize("name", ["line", "panels"])
def test_the_receiver_takes_them(name):
    frame, array = slots.comb_frame(), ARRAYS[name]()
    operator = tb.MIMOOperator(phases(1, 1).cfloat(), rx_array=array)
    channel = operator.channel(tb.random_paths(operator, 3, (2, 2), generator=rng()))
    channel = tb.normalize(channel, per_channel=True)[..., 0].mT * array.size**0.5 / 2
    bits = torch.randint(2, (2, 2, frame.num_bits), generator=rng())
    signs = frame.observe(bits, channel[..., None, None], 4.0, generator=rng())
    assert ((JointReceiver(frame, array)(signs).llrs > 0) != bits).float().mean() < 0.1


@torch.no_grad()
@pytest.mark.parametrize("name", ["line", "near panels"])
def test_files_and_commands_hold_them(name, tmp_path):
    operator = tb.MIMOOperator(phases(2, 16).cfloat(), rx_array=ARRAYS[name]())
    channel = operator.channel(tb.random_paths(operator, 2, 3, generator=rng()))
    signs = tb.observe(operator, channel, 12.0, generator=rng())
    expected = tb.GridlessBMS(operator)(signs, 12.0)
    levels = torch.full((3,), 12.0)
    write_capture(
        tmp_path / "a.mat",
        Capture(signs=signs, operator=operator, adc=tb.OneBitADC(), snr_db=levels),
    )
    tb.save_estimator(tb.GridlessBMS(operator, gates="learned"), tmp_path / "a.safetensors")
    for stored in (
        read_capture(tmp_path / "a.mat"),
        tb.load_pretrained(tmp_path / "a.safetensors"),
    ):
        torch.testing.assert_close(
            stored.operator.channel(expected.paths), operator.channel(expected.paths)
        )
    assert main(f"estimate {tmp_path}/a.mat --out {tmp_path}/o.npz --plot --quiet".split()) == 0
    assert np.load(tmp_path / "o.npz")["rx_range_std"].shape[0] == 3


def test_the_flag_simulates_near_sources_and_reads_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = "--rx 64 --tx 2 --pilot-length 24 --min-range 60 --num-channels 32 --num-paths 2"
    assert main(f"simulate --out a.npz {flags}".split()) == 0
    stored = read_capture("a.npz")
    arrays = {"Y": stored.signs, "S": stored.operator.pilots, "H": stored.channel}
    np.savez("b.npz", snr_db=stored.snr_db, **arrays)
    assert main(["estimate", "b.npz", "--out", "plane.npz", "--quiet"]) == 0
    assert "are curved" in capsys.readouterr().err
    assert main(["estimate", "b.npz", "--out", "near.npz", "--min-range", "60", "--quiet"]) == 0
    assert "are curved" not in capsys.readouterr().err
    assert np.load("near.npz")["nmse"].mean() < np.load("plane.npz")["nmse"].mean() / 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.ULA(256, min_range=5.0), "within the array's own radius.*wavelengths"),
        (lambda: tb.UPA(2, 2, min_range=math.nan), "min_range"),
        (lambda: near(4096, 1100.0), "with all ranges from min_range up"),
        (lambda: near(min_range=None).channel(tb.random_paths(near(), 1)), "neither array"),
    ],
)
def test_what_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
