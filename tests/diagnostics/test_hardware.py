import functools
import importlib

import pytest
import torch

import torchbms as tb
from tests.solvers.kinds import ALL
from tests.support import ADCS, ROOT, draw, randn, rng, ula
from torchbms.diagnostics.acceptance import is_earned
from torchbms.diagnostics.hardware.noise_level import noise_power
from torchbms.physics.impaired import ImpairedADC

OPERATOR = ula(24, 30)
_, CHANNEL, ANALOG = draw(OPERATOR, 12, 15.0, num_paths=3, adc=tb.IdealADC())
OFFSETS = (0.3 * ANALOG.abs().square().mean().sqrt() * randn(24).sgn()).cfloat()
TURN = torch.exp(2j * torch.pi * 0.25 * (torch.arange(30) - 14.5) / 30)
CHAIN = (torch.arange(24) == 5)[:, None]
FAULTS = {
    "stuck": (lambda y: torch.where(CHAIN, 9 + 9j, y), "stuck at one value: 5 "),
    "Q stuck": (lambda y: torch.where(CHAIN, y.real + 9j, y), "stuck at one value: 5 "),
    "dead": (lambda y: torch.where(CHAIN, randn(12, 1, 30).cfloat(), y), "without signal: 5 "),
    "offsets": (lambda y: y + OFFSETS[:, None], "DC offsets"),
    "carrier": (lambda y: y * TURN, "carrier offset of +0.2"),
}
KINDS = {"one-bit": tb.OneBitADC(), "three-bit": tb.UniformADC(3, input_power=5.0)}


@torch.no_grad()
def score(signs, adc):
    check = tb.check_hardware(OPERATOR, signs, 15.0, adc=adc)
    estimate = tb.NeuralBMS(check.operator, adc=check.adc)(signs, 15.0)
    return check, tb.nmse_db(estimate.channel, CHANNEL)


@functools.cache
def clean_score(adc):
    return score(adc(ANALOG), adc)


@pytest.mark.parametrize("adc", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize(("fault", "note"), FAULTS.values(), ids=FAULTS)
def test_a_fault_draws_one_note_and_is_corrected(fault, note, adc):
    (clean, expected), (faulty, found) = clean_score(adc), score(adc(fault(ANALOG)), adc)
    assert (clean.notes, clean.operator, clean.adc) == ([], OPERATOR, adc)
    (only,) = faulty.notes
    assert note in only
    assert found < expected + 1.5


def test_an_own_impairment_stands_only_where_the_samples_show_it():
    def drooping(db):
        return OPERATOR.with_pilots(OPERATOR.pilots * torch.logspace(0, -db / 20, 30))

    def droop(captures):
        assert isinstance(captures, tb.Captures)
        return [tb.Correction(f"{db} dB", drooping(db)) for db in (10, 20, 30)]

    for db, notes in ((0, []), (20, ["20 dB"])):
        signs = tb.observe(drooping(db), CHANNEL, 15.0, generator=rng())
        check = tb.check_hardware(OPERATOR, signs, 15.0, impairments=[droop])
        assert check.notes == notes
        assert torch.equal(check.operator.pilots, drooping(db).pilots)


def test_a_correction_must_gain_in_most_captures_and_pay_for_its_unknowns():
    even, lopsided = 5 + torch.arange(12.0) / 12, torch.tensor([900.0] + [-1.0] * 11)
    assert is_earned(torch.stack([even, even / 4, lopsided])).tolist() == [True, False, False]
    assert not is_earned(even, unknowns=24)


def test_faults_that_come_together_are_each_measured():
    adc, received = tb.OneBitADC(), FAULTS["stuck"][0](ANALOG * TURN + OFFSETS[:, None])
    check, found = score(adc(received), adc)
    assert torch.equal(check.masked, CHAIN[:, 0])
    assert check.carrier_offset == pytest.approx(0.25, abs=0.03)
    assert (check.dc_offsets - OFFSETS)[~check.masked].norm() < 0.35 * OFFSETS.norm()
    told = tb.NeuralBMS(
        OPERATOR.with_pilots(OPERATOR.pilots * TURN),
        adc=ImpairedADC(adc, ~CHAIN.expand(-1, 2), OFFSETS),
    )
    assert found < tb.nmse_db(told(adc(received), 15.0).channel, CHANNEL) + 1.5


@pytest.mark.parametrize(
    ("pilots", "sent", "flag"),
    [
        (tb.zadoff_chu_pilots(16, 20), torch.conj, "--swap-iq"),
        (tb.random_pilots(16, 16, generator=rng()), torch.conj, "--conjugate-pilots"),
        (tb.random_pilots(16, 16, generator=rng()), lambda s: s.mT, "(--transpose-pilots)"),
        (
            tb.random_pilots(16, 16, generator=rng()),
            lambda s: s.mH,
            "--transpose-pilots --conjugate",
        ),
    ],
)
def test_pilots_the_wrong_way_round_name_their_flag(pilots, sent, flag):
    signs = draw(tb.MIMOOperator(sent(pilots), 16), 8, 12.0)[2]
    (note,) = tb.check_hardware(tb.MIMOOperator(pilots, 16), signs).notes
    assert flag in note


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("snr_db", [-10.0, 10.0, 35.0])
def test_clean_captures_draw_no_note(system, make_adc, snr_db, static):
    adc, channel = (
        make_adc(system),
        tb.random_channels(system, 1 if static else 12, generator=rng()),
    )
    signs = tb.observe(system, channel.expand(12, -1, -1), snr_db, adc=adc, generator=rng(1))
    assert tb.check_hardware(system, signs, snr_db, adc=adc).notes == []


@pytest.mark.parametrize("seed", [1374, 1614, 1916, 2248, 70279, 72090, 72092, 72166])
def test_chance_does_not_pass_for_a_fault(seed, monkeypatch):
    """These clean files look as if they had swapped I and Q, offsets, echoes or a stuck chain."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    operator, adc, snr_db, signs = importlib.import_module("trust").clean_file(seed)
    assert tb.check_hardware(operator, signs, snr_db, adc=adc).notes == []


@pytest.mark.parametrize("name", ALL)
def test_no_estimator_reads_a_masked_chain(name):
    operator = ula(8, 10)
    signs = draw(operator, 3, 10.0)[2]
    adc = ImpairedADC(tb.OneBitADC(), (torch.arange(8) != 2)[:, None].expand(8, 2), randn(8) / 9)
    estimator, other = ALL[name](operator, 2, adc=adc).eval(), signs.clone()
    other[:, 2] *= -1j
    torch.testing.assert_close(estimator(other, 10.0).channel, estimator(signs, 10.0).channel)


@pytest.mark.parametrize("kind", ADCS)
def test_an_offset_is_the_same_as_a_shifted_input(kind):
    adc, offsets, received = ADCS[kind](ula(4, 5)), randn(4), randn(4, 5, seed=1)
    impaired = ImpairedADC(adc, torch.ones(4, 2, dtype=torch.bool), offsets)
    samples = adc(received + offsets[:, None])
    assert torch.equal(impaired(received), samples)
    torch.testing.assert_close(
        impaired.log_likelihood(samples, received / 2),
        adc.log_likelihood(samples, received / 2 + offsets[:, None]),
    )


@pytest.mark.parametrize(("length", "within"), [(20, 0.1), (16, 0.3)])
def test_the_noise_power_of_a_recording(length, within):
    samples = draw(ula(16, length), 12, 10.0, adc=tb.IdealADC())[2]
    assert noise_power(ula(16, length), 1e-3 * samples).value == pytest.approx(1e-6, rel=within)


def test_chains_whose_q_carries_only_noise_are_masked():
    analog, noise = ANALOG.clone(), randn(12, 3, 30).real.float()
    analog[:, 5:8] = torch.complex(analog[:, 5:8].real, noise)
    (_, expected), (check, found) = (score(KINDS["one-bit"](y), None) for y in (ANALOG, analog))
    assert check.notes == [
        "masked the receive chains without signal in I or Q: 5, 6, 7 (counted from 0)"
    ]
    assert check.adc.working[5:8, 0].tolist() == [[True, False]] * 3
    assert found < expected + 1.5
