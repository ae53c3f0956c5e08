import argparse
import io
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbms as tb
from tests.support import draw, phases
from torchbms.files.capture import Capture, read_capture, write_capture
from torchbms.files.output import atomic
from torchbms.files.variables import FileError

OPERATOR = tb.MIMOOperator(phases(5, 7), 4)
_, CHANNEL, SIGNS = draw(OPERATOR, 3, 10.0)
Y, S, H = SIGNS.numpy(), OPERATOR.pilots.numpy(), CHANNEL.numpy()


def save_v73(path, arrays):
    """As MATLAB does: HDF5 behind a text header, axes reversed, complex as a compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file[name] = value
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_octave(path, arrays):
    """As `save -hdf5` does: a group per variable, with its type and its value, axes reversed."""
    with h5py.File(path, "w") as file:
        for name, value in arrays.items():
            value, kind = np.asarray(value).T, "string" if isinstance(value, str) else "matrix"
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            group = file.create_group(name)
            group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
            group["type"], group["value"] = np.bytes_(kind), value if kind == "matrix" else [1]


def save_with_object(path, arrays):
    """With what MATLAB writes for a string, a datetime or a table."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    scipy.io.savemat(path, arrays)
    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    with open(path, "ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b"")))


def as_tensors(arrays):
    return {name: torch.tensor(np.array(value)) for name, value in arrays.items()}


SAVERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "compressed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v7.MAT": lambda path, arrays: scipy.io.savemat(path, arrays, False, do_compression=True),
    "struct.mat": lambda path, arrays: scipy.io.savemat(path, {"run": arrays, "note": "hi"}),
    "object.mat": save_with_object,
    "v73.mat": save_v73,
    "octave.mat": save_octave,
    "a.pt": lambda path, arrays: torch.save(as_tensors(arrays) | {"note": "hi"}, path),
    "objects.pt": lambda path, arrays: torch.save(arrays | {"args": argparse.Namespace(a=1)}, path),
}


def last(values):
    return np.asfortranarray(np.moveaxis(values, 0, -1))


def iq(values):
    return np.stack([values.real, values.imag], -1)


FORMS = {
    "plain": {"signs": Y, "pilots": S, "channel": H, "snr_db": 10},
    "matlab": {
        "Yhat": last(Y),
        "Y": last(Y) * np.arange(1, 4),
        "S": S,
        "H": last(H),
        "SNR_dB": [10.0] * 3,
    },
    "scaled": {"Y_Q": Y / np.sqrt(2), "PILOTS": S, "H_true": H, "rho": 10.0},
    "bits": {"bits": (Y + 1 + 1j) / 2, "S": S, "H": H, "SNR": 10},
    "iq": {"y": iq(Y).astype(np.int8), "s": iq(S), "h": iq(H), "snr_db": 10},
    "iq-bits-last": {"r": (iq(last(Y)) > 0).astype(np.uint8), "S": S, "H": H, "snr_db": 10},
    "unnamed": {"adc_out": Y, "preamble": S, "H": H, "snr_db": 10},
}


def read(tmp_path, arrays, **options):
    np.savez(tmp_path / "a.npz", **arrays)
    return read_capture(tmp_path / "a.npz", **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", SAVERS)
def test_every_form_in_every_container_reads_the_same(tmp_path, name, form):
    SAVERS[name](str(tmp_path / name), FORMS[form])
    capture = read_capture(tmp_path / name)
    assert torch.equal(capture.signs, SIGNS.to(torch.complex64))
    assert torch.equal(capture.channel, CHANNEL.to(torch.complex64))
    assert torch.equal(capture.operator.pilots, OPERATOR.pilots)
    assert capture.snr_db.tolist() == [10] * 3


SPLITS = {
    "complex": lambda name, x: {name: x},
    "suffixes": lambda name, x: {f"{name}_real": x.real, f"{name}_imag": x.imag},
    "prefixes": lambda name, x: {f"re{name}": x.real, f"im{name}": x.imag},
    "I and Q": lambda name, x: {f"{name}_I": x.real, f"{name}_Q": x.imag},
    "polar": lambda name, x: {f"{name}_abs": abs(x), f"{name}_phase_deg": np.angle(x, deg=True)},
    **{
        f"axis {axis}": lambda name, x, axis=axis: {name: np.stack([x.real, x.imag], axis)}
        for axis in (0, 1, -2, -1)
    },
}
STRANGERS = {
    "bits": np.arange(12) % 2,
    "r": 0.5,
    "rx": 4,
    "x": np.linspace(0, 1, 7),
    "p": 3,
    "s": 1,
    "h": 2.0,
    "channel": 36,
    "sign": -1,
    "rho": np.eye(3),
    "thresholds": np.arange(9.0),
    "unquantized": Y * 0.3,
    "failed": np.full((3, 5), np.nan),
    "nothing": np.zeros((0, 3)),
    "spectrum": np.ones((9, 11)) + 1j,
}


@settings(max_examples=150)
@given(
    name=st.sampled_from(list(SAVERS)),
    splits=st.lists(st.sampled_from(list(SPLITS)), min_size=3, max_size=3),
    arrange=st.sampled_from(
        [np.asarray, last, lambda x: x[..., None], lambda x: x[:, None, :, None]]
    ),
    code=st.sampled_from([lambda y: y, lambda y: y * 0.3, lambda y: (y + 1 + 1j) / 2]),
    strangers=st.lists(st.sampled_from(list(STRANGERS)), unique=True),
)
def test_any_layout_beside_any_strangers_gives_the_same_estimate(
    tmp_path_factory, name, splits, arrange, code, strangers
):
    arrays = {key: STRANGERS[key] for key in strangers} | {"SNR_dB": 10}
    samples = arrange(Y if splits[0] == "polar" else code(Y))  # polar zeros would come back inexact
    for split, key, values in zip(splits, "YSH", (samples, S, arrange(H)), strict=True):
        arrays |= SPLITS[split](key, values)
    path = tmp_path_factory.mktemp("layout") / name
    SAVERS[name](str(path), arrays)
    capture = read_capture(path)
    found = tb.BussgangLMMSE(capture.operator, 2, adc=capture.adc)(capture.signs, capture.snr_db)
    torch.testing.assert_close(found.channel, tb.BussgangLMMSE(OPERATOR, 2)(SIGNS, 10.0).channel)
    torch.testing.assert_close(capture.channel, CHANNEL.to(torch.complex64))
    assert not capture.notes


def test_a_truth_that_does_not_fit_is_left_out_unless_it_was_asked_for(tmp_path):
    for truth in (H[:2], abs(H)):
        capture = read(tmp_path, FORMS["plain"] | {"channel": truth})
        assert capture.channel is None
        assert "is not used" in capture.notes[0]
        with pytest.raises(FileError, match="--channel-key none"):
            read_capture(tmp_path / "a.npz", channel_key="channel")


def test_two_axes_of_length_two_need_the_flag(tmp_path):
    arrays = {"Y": np.stack([Y[:2].real, Y[:2].imag], 1), "S": S}
    with pytest.raises(FileError, match="--iq-axis"):
        read(tmp_path, arrays)
    assert torch.equal(read(tmp_path, arrays, iq_axis=1).signs, SIGNS[:2].to(torch.complex64))


def test_single_antenna_users_with_one_pilot(tmp_path):
    capture = read(tmp_path, {"Y": Y[..., 0], "S": 1.0, "H": H[..., 0]}, batch_axis="first")
    assert torch.equal(capture.signs, SIGNS[..., :1].to(torch.complex64))
    assert torch.equal(capture.channel, CHANNEL[..., :1].to(torch.complex64))


def test_one_bare_array_with_pilots_from_elsewhere(tmp_path):
    np.save(tmp_path / "y.npy", Y[0].astype(">c16"))
    torch.save(OPERATOR.pilots.conj_physical().conj(), tmp_path / "s.pt")
    capture = read_capture(tmp_path / "y.npy", pilots=tmp_path / "s.pt")
    assert torch.equal(capture.signs, SIGNS[:1].to(torch.complex64))
    assert torch.equal(capture.operator.pilots, OPERATOR.pilots)
    assert capture.snr_db is capture.channel is None
    named = read_capture(tmp_path / "y.npy", pilots="zadoff-chu", num_tx=5)
    assert torch.equal(named.operator.pilots, tb.zadoff_chu_pilots(5, 7))


def test_an_ambiguous_layout_names_the_flag_unless_the_truth_settles_it(tmp_path):
    _, channel, signs = draw(OPERATOR, 7, 10.0)
    arrays = {"signs": last(signs.numpy()), "S": S}
    with pytest.raises(FileError, match=r"ambiguous.*--batch-axis last"):
        read(tmp_path, arrays)
    for capture in (
        read(tmp_path, arrays, batch_axis="last"),
        read(tmp_path, arrays | {"H": last(channel.numpy())}),
    ):
        assert torch.equal(capture.signs, signs.to(torch.complex64))


def test_keys_choose_between_rivals(tmp_path):
    arrays = {"Yhat": Y, "signs": -Y, "S": S}
    with pytest.raises(FileError, match="--signs-key"):
        read(tmp_path, arrays)
    assert torch.equal(read(tmp_path, arrays, signs_key="yhat").signs, SIGNS.to(torch.complex64))


@pytest.mark.parametrize("offset", [0, 4])
def test_few_bit_samples_as_integer_codes(tmp_path, offset):
    adc = tb.UniformADC(3, input_power=6)
    samples = draw(OPERATOR, 3, 10.0, adc=adc)[2]
    codes = np.searchsorted(adc.edges, iq(samples.numpy())) - offset
    capture = read(tmp_path, {"y": codes, "S": S, "adc_edges": adc.edges})
    torch.testing.assert_close(capture.signs, samples.to(torch.complex64))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_our_own_captures_come_back_whole(tmp_path, system, make_adc, suffix):
    adc, path = make_adc(system), tmp_path / f"a{suffix}"
    _, channel, signs = draw(system, system.length, 10.0, adc=adc)
    write_capture(path, Capture(signs=signs, operator=system, adc=adc, channel=channel))
    capture = read_capture(path)
    paths = tb.random_paths(system, 2)
    torch.testing.assert_close(capture.signs, signs.to(torch.complex64))
    torch.testing.assert_close(capture.operator.channel(paths), system.channel(paths))
    torch.testing.assert_close(capture.channel, channel.to(torch.complex64))
    received = system.spreading().forward(channel)
    torch.testing.assert_close(capture.adc(received), adc(received))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signs": Y * np.nan}, "NaN"),
        ({"signs": Y * np.arange(1, 8)}, "not one-bit"),
        ({"signs": 0 * Y}, "not one-bit"),
        ({"signs": Y.real}, "is real, with no I/Q"),
        ({"signs": Y[:0]}, "empty"),
        ({"signs": np.stack([Y] * 3)}, r"a capture is \[M, 7\]"),
        ({"signs": np.array([{}, {}])}, "pickled"),
        ({"pilots": S[:, :6]}, "does not fit pilots"),
        ({"pilots": S[:, :5].repeat(2, 0)[:7]}, r"\[T, N\], give --transpose-pilots"),
        ({"snr_db": [1, 2]}, "one real number or 3"),
        ({"snr_db": 1000}, "not an SNR"),
        ({"capture_version": 5}, "upgrade"),
        ({"rx_shape": [3, 3]}, "9 antennas"),
        ({"thresholds": S[0, :4], "adc_edges": [0.0]}, "different ADCs"),
    ],
)
def test_bad_content_is_refused_by_cause(tmp_path, change, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, FORMS["plain"] | change)


@pytest.mark.parametrize("share", [0.02, 0.3, 0.6, 0.99])
@pytest.mark.parametrize("name", SAVERS)
def test_a_truncated_file_is_never_read(tmp_path, name, share):
    path = tmp_path / name
    SAVERS[name](str(path), FORMS["plain"])
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(FileError, match="truncated"):
        read_capture(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS"),
        (b"1,2\n3,4\n", "not a .npz"),
    ],
)
def test_files_that_hold_no_arrays(tmp_path, content, message):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(FileError, match=message):
        read_capture(tmp_path / "a.mat")


def test_absurd_sizes_are_refused_before_they_are_allocated(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**9, 64, 80)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("signs.npy", header.getvalue())
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("signs", (10**9, 64, 80), "c16", chunks=(1, 64, 80))
    torch.save({"signs": SIGNS[:1].expand(10**12, -1, -1)}, tmp_path / "a.pt")
    for name in ("a.npz", "a.mat", "a.pt"):
        with pytest.raises(ValueError, match=r"too small|above the limit"):
            read_capture(tmp_path / name)


def test_pickled_code_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    torch.save({"signs": Trap()}, tmp_path / "a.pt")
    for load in (read_capture, tb.load_pretrained):
        with pytest.raises(FileError, match="never run"):
            load(tmp_path / "a.pt")
    assert not (tmp_path / "sprung").exists()


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write():
        with atomic(tmp_path / "a.npz") as file:
            file.write(b"half")
            raise KeyboardInterrupt

    (tmp_path / "a.npz").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        write()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_thresholds_in_any_harmless_form(tmp_path):
    def thresholds(stored):
        capture = read(tmp_path, FORMS["plain"] | {"thresholds": stored})
        return capture.adc.arrays().get("thresholds"), len(capture.notes)

    assert thresholds(np.zeros((4, 1))) == (None, 0)
    found, notes = thresholds(np.broadcast_to([0.5, -0.25], (4, 7, 2)))
    assert notes == 0
    assert (found == 0.5 - 0.25j).all()
    found, notes = thresholds(np.full((1, 4), 0.5))
    assert (found == 0.5 + 0.5j).all()
    assert notes == 1
