"""Files as Octave, MATLAB and measurement rigs write them. All their data is random."""

import gzip
import pickle
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io

import vp_sionna as vp
from tests import reference

FILES = Path(__file__).parents[1] / "data/channels"
AXES = "user,antenna,subcarrier"
H = scipy.io.loadmat(FILES / "octave_v7.mat")["H"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_loads(name, axes, expected, **options):
    """`expected` is [users, antennas, channels]."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the channels have mean power")
        loaded = vp.load_channels(FILES / name, axes, **options).h
    assert loaded.shape == np.moveaxis(expected, -1, 0).shape
    np.testing.assert_allclose(loaded, np.moveaxis(expected, -1, 0), rtol=1e-6)


def test_octave_s_formats_give_the_array_that_octave_shows():
    assert_loads("octave_hdf5.h5", AXES, H)
    structs = scipy.io.loadmat(FILES / "octave_struct_array.mat")["c"]
    expected = np.concatenate(structs["coeff"][0])
    assert_loads("octave_struct_array.mat", f"user,{AXES}", expected, variable="c(:).coeff")
    for name in "octave_hdf5_square.h5", "octave_v4.mat":
        assert_loads(name, "user,antenna", H[:, :4, :1])


@pytest.mark.parametrize("name", ["octave_workspace.h5", "octave_workspace.mat"])
def test_octave_s_cells_structs_and_integers(name):
    assert_loads(name, AXES, H, variable="c(:).coeff")
    assert_loads(name, AXES, H[..., :2], variable="s.inner.h")
    assert_loads(name, "batch,user,antenna", H[:2, :2, :1] * np.arange(1, 12), variable="cells{:}")
    assert_loads(name, "user,antenna", np.round(100 * H[..., :1]), variable="I,Q")
    with pytest.raises(ValueError, match="real only or sparse"):
        vp.load_channels(FILES / name, "user,antenna", variable="sp")


def test_a_struct_array_has_one_spelling_in_v7_and_v73(tmp_path):
    structs = np.empty((1, 4), [("coeff", object)])
    for user in range(4):
        structs[0, user] = (H[user],)
    hdf5storage.savemat(str(tmp_path / "c.mat"), {"c": structs, "note": "text"})
    for variable in "c(:).coeff", "c.coeff{:}":
        assert_loads(tmp_path / "c.mat", AXES, H, variable=variable)


def test_each_wildcard_is_an_axis():
    stations = scipy.io.loadmat(FILES / "cells_two_levels.mat", simplify_cells=True)["d"]
    expected = np.array([[user["channel"] for user in own["user"]] for own in stations])
    expected = expected.transpose(1, 2, 0, 3).reshape(3, 8, 32)
    options = {"variable": "d{:}.user{:}.channel"}
    assert_loads(
        "cells_two_levels.mat", "station,user,user,antenna,subcarrier", expected, **options
    )
    with pytest.warns(UserWarning, match="read as user = 6, user = 1, antenna = 8"):
        vp.load_channels(FILES / "cells_two_levels.mat", f"user,{AXES}", **options)


def test_an_axis_name_too_many_is_not_padded_silently():
    with pytest.warns(UserWarning, match="but 4 axes are named.*subcarrier = 1"):
        vp.load_channels(
            FILES / "cells_2d.mat", f"user,{AXES}", variable="d{1}.user{:}.channel", users=[0, 1]
        )


def test_an_axis_that_looks_like_users_or_antennas_is_not_folded_silently():
    with pytest.warns(UserWarning, match="'rx_ant' of size 6 is taken as separate channels"):
        vp.load_channels(H, "user,antenna,rx_ant")


def test_integer_samples_are_listed_and_read():
    with pytest.raises(ValueError, match=r"calibration \[4, 8, 5\] complex, csi \[4, 8, 5\]"):
        vp.load_channels(FILES / "int16_csi.mat", AXES)
    for name, values in scipy.io.loadmat(FILES / "int16_csi.mat").items():
        if name in ("csi", "calibration"):
            assert_loads("int16_csi.mat", AXES, values, variable=name)
    parts = scipy.io.loadmat(FILES / "int16_parts.mat")
    assert_loads("int16_parts.mat", AXES, parts["I"] + 1j * parts["Q"], variable="I,Q")


def test_a_matlab_string_beside_the_channels_is_no_damage():
    expected = scipy.io.loadmat(FILES / "h_and_string.mat")["H"]
    axes = AXES if expected.ndim == 3 else "user,antenna"
    assert_loads("h_and_string.mat", axes, np.atleast_3d(expected))


def test_parts_in_cells_or_on_an_axis_are_joined():
    cells = scipy.io.loadmat(FILES / "cells_parts.mat")
    expected = np.stack(cells["re"][0]) + 1j * np.stack(cells["im"][0])
    assert_loads("cells_parts.mat", AXES, expected, variable="re{:},im{:}")
    parts = np.load(FILES / "parts.npy")
    expected = np.moveaxis(parts[:, 0] + 1j * parts[:, 1], 0, -1)
    assert_loads("parts.npy", "batch,complex,user,antenna", expected)
    with pytest.raises(ValueError, match="call the axis that holds them complex"):
        vp.load_channels(FILES / "parts.npy", "batch,part,user,antenna")
    with pytest.raises(ValueError, match="one axis of size 2.*got size 10"):
        vp.load_channels(parts, "complex,batch,user,antenna")


def test_null_subcarriers_are_named_and_can_be_dropped():
    with pytest.raises(ValueError, match="4 whole channels of 64 are empty.*--drop-empty-channels"):
        vp.load_channels(FILES / "null_carriers.npy", AXES)
    stored = np.load(FILES / "null_carriers.npy")
    assert_loads("null_carriers.npy", AXES, stored[..., stored.any((0, 1))], drop_empty=True)


def test_users_far_apart_in_a_new_order_each_drop_are_noticed_and_levelled():
    rng, axes = np.random.default_rng(0), "batch,user,antenna"
    h = (
        reference.link(400, 2, 32)[1]
        * rng.permuted(np.tile([1.4, 0.14], (400, 1)), axis=1)[..., None]
    )
    for scale, normalize in (1e-5, None), (1, None), (1, "user"):
        with pytest.warns(UserWarning, match="users are typically 20 dB apart"):
            vp.load_channels(scale * h, axes, normalize=normalize)
    levelled = vp.load_channels(h, axes, normalize="user-per-channel").h
    np.testing.assert_allclose(np.mean(abs(levelled) ** 2, -1), 1, rtol=1e-5)


def write_archive(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model/data.pkl", b"")


@pytest.mark.parametrize(
    ("write", "message"),
    [
        ((FILES / "octave_default.mat").read_bytes(), "Octave's text format.*save -v7"),
        ((FILES / "octave_binary.mat").read_bytes(), "Octave's binary format.*save -v7"),
        (gzip.compress(b"H"), "gzip"),
        (pickle.dumps(H), "pickle"),
        (b"version https://git-lfs.example.invalid/spec/v1", "git lfs pull"),
        (b"1,2\n3,4\n", "no .npy"),
        (b"", "empty"),
        (write_archive, "archive without NumPy arrays"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_sound_file_in_another_format_is_not_called_damaged(tmp_path, write, message):
    path = tmp_path / "h.mat"
    write(path) if callable(write) else path.write_bytes(write)
    with pytest.raises(ValueError, match=message) as caught:
        vp.load_channels(path, AXES)
    assert "damaged" not in str(caught.value).replace(str(path), "")


def test_a_file_that_its_writer_holds_open_is_not_called_damaged(tmp_path):
    script = "import sys, vp_sionna as vp; vp.load_channels(sys.argv[1], 'user,antenna,batch')"
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["h"] = H
        file.flush()
        run = subprocess.run([sys.executable, "-c", script, file.filename], capture_output=True)
    assert b"it is open in the program that writes it" in run.stderr
