"""Parts of a user's own: they estimate, they are checked, and no file mistakes them for ours."""

import pytest
import torch

import torchbms as tb
from tests.own_parts import Beams, DeadZone, FewModes, Ring, Scattered
from tests.receiver import slots
from tests.support import SAMPLES, randn, rng
from torchbms.receiver import JointReceiver

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINE = 11.5 * torch.rand(24, 1, generator=rng()).sort(0).values
ARRAYS = {
    "ring": Ring(24),
    "line": Scattered(LINE),
    "plane": Scattered(2.5 * torch.rand(24, 2, generator=rng())),
}
ADC = DeadZone(torch.linspace(0.5, 1.5, 24))
PILOTS = tb.zadoff_chu_pilots(8, 24)
BEAMS = Beams(randn(16, 12, seed=1).cfloat() / 4, PILOTS)


class Irregular(tb.ULA):
    def steering(self, directions):
        return ARRAYS["line"].steering(directions)


class Plain(tb.ULA):
    """Only a new constructor."""

    def __init__(self):
        super().__init__(24)


def sent(operator, adc=None, count=12, snr_db=15.0):
    paths = tb.random_paths(operator, 3, count, generator=rng(1))
    channel = operator.channel(paths)
    return paths, channel, tb.observe(operator, channel, snr_db, adc=adc, generator=rng(2))


@pytest.mark.parametrize("array", [*ARRAYS.values(), Irregular(24)], ids=[*ARRAYS, "subclass"])
@pytest.mark.parametrize("end", ["rx", "tx"])
@torch.no_grad()
def test_an_own_array_and_adc_come_near_the_bound(array, end):
    pilots = PILOTS if end == "rx" else tb.zadoff_chu_pilots(24, 24)
    operator = tb.MIMOOperator(pilots, 24, **{f"{end}_array": array})
    paths, channel, signs = sent(operator, ADC)
    bound = 10 * tb.cramer_rao_bound(operator, paths, 15.0, adc=ADC).log10().mean()

    def error(estimator):
        return 10 * tb.nmse(estimator(signs, 15.0).channel, channel).log10().mean()

    assert bound - 1 < error(tb.GridlessBMS(operator, adc=ADC)) < bound + 2
    assert error(tb.NeuralBMS(operator, adc=ADC)) < bound + 3
    linear = error(tb.BussgangLMMSE(operator, 3, adc=ADC))
    assert error(tb.BMSGraSP(operator, 3, adc=ADC)) < linear - 2 < -4


@pytest.mark.parametrize("num_taps", [1, 4])
def test_the_general_array_equals_the_uniform_one(num_taps):
    class Dense(tb.UPA):
        def steering(self, directions):
            return super().steering(directions)

    results = []
    for kind in (tb.UPA, Dense):
        pilots = randn(4, 24).requires_grad_()
        ends = {"rx_array": kind(3, 4, polarizations=2), "tx_array": kind(2, 2)}
        operator = tb.MIMOOperator(pilots, **ends, num_taps=num_taps)
        with torch.no_grad():
            paths, _, signs = sent(operator, count=2)
        found = tb.GridlessBMS(operator)(signs, 15.0)
        slope = torch.autograd.grad(found.channel.real.sum(), pilots)[0]
        bound = tb.cramer_rao_bound(operator, paths, 15.0)
        results.append([found.channel, slope / slope.norm(), bound.log(), found.std_errors.gain])
    torch.testing.assert_close(*results, atol=1e-4, rtol=0)


def test_the_general_adc_equals_the_closed_forms():
    class General(tb.UniformADC):
        def quantize(self, parts):
            return super().quantize(parts)

    exact, general = (kind(2, input_power=5.0) for kind in (tb.UniformADC, General))
    signal, powers = 3 * torch.view_as_real(randn(2, 4, 6)), torch.tensor([[1.0], [9.0]]).double()
    samples, noise = exact(2 * randn(2, 4, 6, seed=1)), torch.tensor(1.7).double()
    one, other = (adc.likelihood(signal, adc.read(samples), noise) for adc in (exact, general))
    torch.testing.assert_close(other, one, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(general.fisher(signal), exact.fisher(signal), atol=0.02, rtol=0)
    torch.testing.assert_close(general.bussgang(powers), exact.bussgang(powers), atol=0.03, rtol=0)


def test_an_own_prior_gains_and_gets_gradients():
    operator, prior = tb.MIMOOperator(tb.zadoff_chu_pilots(24, 24), rx_array=Ring(24)), FewModes()
    _, channel, signs = sent(operator, ADC)
    channel = tb.normalize(channel)
    signs = tb.observe(operator, channel, 10.0, adc=ADC, generator=rng())
    error = tb.nmse_db(tb.PlugAndPlay(operator, prior, adc=ADC)(signs, 10.0).channel, channel)
    linear = tb.BussgangLMMSE(operator, 4, adc=ADC)(signs, 10.0).channel
    assert error < tb.nmse_db(linear, channel) - 2
    error.backward()
    assert 0 < prior.margin.grad.abs() < torch.inf


def test_an_own_measurement_gives_the_dense_lmmse():
    channel, adc = randn(3, 16, 8).cfloat() * (4 / 128) ** 0.5, tb.IdealADC()
    samples = tb.observe(BEAMS, channel, 10.0, adc=adc, generator=rng())
    covariance = torch.eye(128, dtype=torch.cfloat) * (4 / 128)
    found = tb.PlugAndPlay(BEAMS, covariance, adc=adc, tolerance=1e-8)(samples, 10.0)
    matrix = 10**0.5 * BEAMS(torch.eye(128, dtype=torch.cfloat).view(-1, 16, 8)).flatten(1).mT
    system = matrix.mH @ matrix + covariance.inverse()
    dense = torch.linalg.solve(system, matrix.mH @ samples.flatten(1).mT).mT.view_as(channel)
    assert tb.nmse_db(found.channel, dense) < -40
    with pytest.raises(TypeError, match="PlugAndPlay takes a Measurement"):
        tb.NeuralBMS(BEAMS)


@pytest.mark.parametrize("name", ARRAYS)
@torch.no_grad()
def test_the_receiver_takes_an_own_array_and_adc(name):
    frame, array = slots.comb_frame(), ARRAYS[name]
    channel = slots.paths(frame, array, 2)
    slot = slots.send(frame, channel, -5.0, adc=ADC)
    receiver = JointReceiver(frame, array, ADC)
    blind, told = (
        slots.information(receiver(slot.signs, -5.0, channel=known).llrs, slot.bits).mean()
        for known in (None, channel)
    )
    assert blind > told - 0.08 > 0.4


def test_the_hardware_check_takes_an_own_array():
    operator = tb.MIMOOperator(PILOTS, rx_array=ARRAYS["ring"])
    signs = sent(operator, snr_db=10.0)[2]
    assert tb.check_hardware(operator, signs, 10.0).notes == []
    signs[:, 5] = 1 + 1j
    assert tb.check_hardware(operator, signs, 10.0).masked.nonzero().tolist() == [[5]]
    gains, places = randn(24).cfloat(), torch.tensor([[0.3]])
    calibrated = operator.with_gains(gains).rx.steering(places)
    torch.testing.assert_close(calibrated, gains[:, None] * operator.rx.steering(places))


@pytest.mark.parametrize(
    ("array", "adc", "asked"),
    [(Irregular(24), None, "Irregular.*operator="), (None, ADC, "DeadZone.*adc=")],
)
def test_a_checkpoint_asks_again_for_what_it_cannot_hold(array, adc, asked, tmp_path):
    operator = tb.MIMOOperator(PILOTS, 24, rx_array=array)
    saved, signs = tb.GridlessBMS(operator, adc=adc, max_paths=5), sent(operator, adc, 2)[2]
    tb.save_estimator(saved, tmp_path / "own")
    with pytest.raises(ValueError, match=asked):
        tb.load_pretrained(tmp_path / "own")
    loaded = tb.load_pretrained(tmp_path / "own", array and operator, adc=adc)
    assert torch.equal(loaded(signs, 15.0).channel, saved(signs, 15.0).channel)


def test_checkpoint_version_4():
    with pytest.raises(ValueError, match="saved with a Ring"):
        tb.load_pretrained(SAMPLES / "checkpoint-v4.safetensors")
    operator = tb.MIMOOperator(PILOTS, rx_array=Ring(24))
    assert tb.load_pretrained(SAMPLES / "checkpoint-v4.safetensors", operator).max_paths == 5


def test_a_subclass_that_changes_nothing_is_saved_as_what_it_is(tmp_path):
    tb.save_estimator(tb.GridlessBMS(tb.MIMOOperator(PILOTS, rx_array=Plain())), tmp_path / "plain")
    assert tb.load_pretrained(tmp_path / "plain").operator.rx.shape == (24,)


def test_the_3gpp_models_refuse_an_own_array():
    with pytest.raises(ValueError, match="only uniform arrays, not Irregular"):
        tb.random_channels(tb.MIMOOperator(PILOTS, rx_array=Irregular(24)), 1, model="cdl-a")


def test_true_parts_pass_the_check():
    ours = [tb.ULA(5, spacing=0.7), tb.UPA(2, 3, polarizations=2), tb.Users(3), tb.ULA(1)]
    wideband = tb.MIMOOperator(PILOTS, 4, num_taps=3).spreading()
    state = torch.random.get_rng_state()
    for part in (*ARRAYS.values(), Irregular(24), *ours, BEAMS, wideband):
        assert tb.check_contract(part) is None
    for part in (ADC, FewModes(), lambda noisy, _: noisy / 2, torch.eye(72, dtype=torch.cfloat)):
        assert tb.check_contract(part, (24, 3)) is None
    assert torch.equal(state, torch.random.get_rng_state())


def test_our_adcs_pass_the_check(make_adc):
    assert tb.check_contract(make_adc(tb.MIMOOperator(PILOTS[:2, :3], 2)), (2, 3)) is None


def spoiled(part, **methods):
    twin = object.__new__(type("Spoiled", (type(part),), methods))
    vars(twin).update(vars(part))
    return twin


def naive(self, samples, mean, std):
    lower, upper = ((2 * samples + side) * self.widths for side in (-1, 1))
    below, above = (torch.special.ndtr((edge - mean) / std) for edge in (lower, upper))
    return (torch.where(samples > 0, 1, above) - torch.where(samples < 0, 0, below)).log()


RING, steer = ARRAYS["ring"], Ring.steering
BROKEN = [
    (spoiled(BEAMS, adjoint=lambda m, y: m.combiner @ y @ m.pilots.mT), "not the adjoint"),
    (spoiled(BEAMS, forward=lambda m, h: Beams.forward(m, h.conj())), "not linear"),
    (spoiled(BEAMS, forward=lambda m, h: h), r"forward must return .* \[3, 12, 24\]"),
    (spoiled(BEAMS, lmmse=lambda m, x, ratio: x / (1 + ratio[:, None, None])), "lmmse"),
    (spoiled(RING, steering=lambda a, u: steer(a, u).mT), "steering must return"),
    (spoiled(RING, steering=lambda a, u: 5 * steer(a, u)), "unit norm"),
    (spoiled(RING, steering=lambda a, u: steer(a, 3 * u)), "narrower than the aperture"),
    (spoiled(RING, steering=lambda a, u: steer(a, 0.9 * u)), "not periodic"),
    (spoiled(RING, steering_derivative=lambda a, u: steer(a, u)[..., None, :]), "derivative"),
    (spoiled(RING, analyze=lambda a, y, *rest: tb.Array.analyze(a, y.conj(), *rest)), "analyze"),
    (spoiled(ADC, quantize=lambda c, x: DeadZone.quantize(c, 1.2 * x)), "does not describe"),
    (spoiled(ADC, quantize=lambda c, x: -DeadZone.quantize(c, x)), "does not describe"),
    (spoiled(ADC, log_probability=naive), "see ADC.log_interval"),
    (lambda noisy, _: noisy + torch.randn_like(noisy), "random"),
    (lambda noisy, _: noisy / noisy.abs().max(), "other channels"),
    (lambda noisy, _: noisy.abs(), "complex"),
]


@pytest.mark.parametrize(("part", "complaint"), BROKEN)
def test_the_check_names_what_is_broken(part, complaint):
    shape = None if isinstance(part, tb.Array | tb.Measurement) else (24, 3)
    with pytest.raises((ValueError, TypeError), match=complaint):
        tb.check_contract(part, shape)
