"""What ray tracers write: paths, blocked and repeated locations, and very large files."""

import copy
import dataclasses
import itertools
import pickle
import tracemalloc

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io

import vp_sionna as vp
from tests import reference
from vp_sionna.channels.files import formats, selection, stored_array

AXES = "subcarrier,user,antenna"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def normal(*shape):
    return reference.complex_normal(np.random.default_rng(0), *shape)


@pytest.mark.parametrize(
    "name", ["path", "Taps", "delay", "num_paths", "numPaths", "ray", "cluster", "cir", "mpc_idx"]
)
def test_an_axis_of_paths_is_warned_of(name):
    with pytest.warns(UserWarning, match="of size 9 .* save the frequency response"):
        vp.load_channels(normal(9, 2, 8), f"{name},user,antenna")
    vp.load_channels(normal(1, 2, 8), f"{name},user,antenna")


@pytest.mark.parametrize("name", ["circle", "time", "pathloss", "drop"])
def test_other_axes_are_not(name):
    vp.load_channels(normal(9, 2, 8), f"{name},user,antenna")


@pytest.mark.parametrize("mark", [0, np.nan, complex(np.nan, np.nan)])
@pytest.mark.parametrize("normalize", [None, "mean", "user", "user-per-channel"])
def test_blocked_locations_are_skipped_and_counted(mark, normalize):
    h = normal(4, 6, 8)
    h[:, 1] = h[2, 4] = h[0] = np.nan
    over = {"mean": None, "user": (0, 2), "user-per-channel": 2}
    expected = np.nan_to_num(h[1:])
    if normalize:
        mean = np.ma.masked_invalid(abs(h[1:]) ** 2).mean(over[normalize], keepdims=True)
        expected /= np.sqrt(mean.filled(1))
    h[np.isnan(h)] = mark
    channels = vp.load_channels(h, AXES, groups=True, normalize=normalize, drop_empty=True)
    np.testing.assert_allclose(channels.h, expected, rtol=1e-6)
    assert channels.open_counts.tolist() == [5, 4, 5]
    assert str(channels).endswith("an array (1 to 2 of the locations blocked per channel)")
    with pytest.raises(ValueError, match="channel 2 has only 4 of 6"):
        channels.check_group(5)


@pytest.mark.parametrize(
    ("index", "value", "options", "message"),
    [
        (np.s_[1, 2, :3], np.nan, {}, "user 2 has a NaN or an infinity in channel 1"),
        (np.s_[1, 2], [0, 0, 0, np.nan], {}, "user 2 has a NaN or an infinity"),
        (np.s_[1, 2], complex(np.nan, np.inf), {}, "user 2 has a NaN or an infinity"),
        (np.s_[1, 2], np.nan, {"groups": False}, "NaN on every antenna.*groups=True"),
        (np.s_[1], np.nan, {}, "1 whole channels of 3 are empty.*drop_empty"),
        (np.s_[:], np.nan, {"drop_empty": True}, "all 3 channels are zero or NaN"),
        (np.s_[1, :2], 0, {"users": [1, 0], "drop_empty": True}, "user 1 has an all-zero"),
    ],
)
def test_other_gaps_are_refused(index, value, options, message):
    h = normal(3, 4, 4)
    h[index] = value
    with pytest.raises(ValueError, match=message):
        vp.load_channels(h, AXES, **{"groups": True, **options})


def write_hdf5(path, h, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("h", data=h, **options)


def cells(h, depth):
    array = np.empty(len(h), object)
    for number, part in enumerate(h):
        array[number] = {"c": cells(part, depth - 1) if depth > 1 else part}
    return array


WRITERS = {
    "c.npy": (np.save, None),
    "fortran.npy": (lambda path, h: np.save(path, np.asfortranarray(h)), None),
    "c.npz": (lambda path, h: np.savez_compressed(path, h=h), None),
    "parts.npz": (lambda path, h: np.savez(path, a=np.asfortranarray(h.real), b=h.imag), "a,b"),
    "plain.h5": (write_hdf5, None),
    "chunks.h5": (lambda path, h: write_hdf5(path, h, chunks=(2, 1, 3, 1, 2)), None),
    "v73.mat": (lambda path, h: hdf5storage.savemat(str(path), {"h": h}), None),
    "cells.mat": (
        lambda path, h: hdf5storage.savemat(str(path), {"d": cells(h, 2)}),
        "d{:}.c{:}.c",
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_limit_is_on_the_selection(tmp_path, monkeypatch, name):
    monkeypatch.setattr(selection, "MAX_VALUES", 96)
    monkeypatch.setattr(stored_array, "_BLOCK_VALUES", 7)
    h, axes = normal(5, 4, 3, 6, 9), "user,snapshot,user,antenna,subcarrier"
    write, variable = WRITERS[name]
    write(tmp_path / name, h)
    kept = {"snapshots": [3, 0], "subcarriers": [8, 0, 1], "users": [14, 0, 4, 5]}
    kept["antennas"] = [5, 1, 2, 0]
    loaded = vp.load_channels(tmp_path / name, axes, variable=variable, **kept)
    expected = h.transpose(1, 4, 0, 2, 3).reshape(4, 9, 15, 6)[np.ix_(*kept.values())]
    np.testing.assert_array_equal(loaded.h_double, expected.reshape(6, 4, 4))
    one = vp.load_channels(tmp_path / name, axes, variable=variable, users=[4], snapshots=[2])
    np.testing.assert_array_equal(one.h_double[:, 0], h[1, 2, 1].T)
    with pytest.raises(ValueError, match="3240 values .* over the limit of 96.*--select-users"):
        vp.load_channels(tmp_path / name, axes, variable=variable, groups=True)


@pytest.mark.parametrize("name", ["city.npy", "city.h5"])
def test_a_large_file_is_not_held_in_memory(tmp_path, name):
    shape, users, h = (40_000, 32, 64), [0, 7, 20_000, 39_999], normal(4, 32, 64)
    with h5py.File(tmp_path / "city.h5", "w") as file:
        if name == "city.npy":
            big = np.lib.format.open_memmap(tmp_path / name, "w+", np.complex64, shape)
        else:
            big = file.create_dataset("h", shape, np.complex64, chunks=(1, 32, 64))
        big[users] = h.astype(np.complex64)
    tracemalloc.start()
    try:
        loaded = vp.load_channels(tmp_path / name, "user,antenna,subcarrier", users=users)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(loaded.h, h.transpose(2, 0, 1), rtol=1e-6)


def test_damage_beyond_the_selection_of_an_archive_is_noticed(tmp_path):
    np.savez(tmp_path / "h.npz", h=normal(20_000, 2, 2))
    data = bytearray((tmp_path / "h.npz").read_bytes())
    data[-1000] ^= 1
    (tmp_path / "h.npz").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        vp.load_channels(tmp_path / "h.npz", AXES, subcarriers=[0])


@pytest.mark.parametrize("variable", [None, "h"])
def test_an_old_mat_file_cannot_be_read_in_part(tmp_path, monkeypatch, variable):
    monkeypatch.setattr(formats, "MAX_VALUES", 10)
    scipy.io.savemat(tmp_path / "h.mat", {"h": normal(3, 2, 2)})
    with pytest.raises(ValueError, match="over the limit.*-v7.3"):
        vp.load_channels(tmp_path / "h.mat", AXES, variable=variable, subcarriers=[0])


def test_lists_of_different_lengths_stack_along_one_axis(tmp_path):
    h = normal(5, 9, 8)
    stations = np.array([{"c": cells(h[:2], 1)}, {"c": cells(h[2:], 1)}])
    scipy.io.savemat(tmp_path / "h.mat", {"d": stations})
    with pytest.warns(UserWarning, match="read as user = 5"):
        loaded = vp.load_channels(tmp_path / "h.mat", "user,batch,antenna", variable="d{:}.c{:}.c")
    np.testing.assert_array_equal(loaded.h_double, h.transpose(1, 0, 2))


@pytest.mark.parametrize("kind", [set, iter, np.array, lambda x: dict.fromkeys(x).keys()])
def test_a_selection_is_any_iterable(kind):
    h, names = normal(3, 3, 3, 3), ("snapshots", "subcarriers", "users", "antennas")
    loaded = vp.load_channels(h, f"snapshot,{AXES}", **{name: kind([0, 2]) for name in names})
    np.testing.assert_array_equal(loaded.h_double, h[::2, ::2, ::2, ::2].reshape(4, 2, 2))


@pytest.mark.parametrize("users", [1, set(), "01", [True], itertools.repeat(0), itertools.count()])
def test_a_bad_selection_is_refused(users):
    with pytest.raises(ValueError, match="selected users"):
        vp.load_channels(normal(3, 2, 2), AXES, users=users)


def test_what_an_array_cannot_use_is_not_ignored():
    h = normal(9, 2, 8)
    with pytest.warns(UserWarning, match="variable='H' has no effect"):
        vp.load_channels(h, AXES, variable="H")
    with pytest.raises(ValueError, match="mask would be ignored"):
        vp.load_channels(np.ma.masked_array(h, h.real > 0), AXES)


@pytest.mark.parametrize(
    "clone", [lambda x: x, copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
@pytest.mark.parametrize(
    "make",
    [lambda h: vp.load_channels(h, AXES), lambda h: vp.ChannelSet(h.astype("c8"), h_double=h)],
)
def test_a_set_cannot_be_changed(make, clone):
    h = normal(9, 2, 8)
    original = make(h)
    assert str(original) == "9 channels x 2 users x 8 antennas from an array"
    channels = clone(original)
    h[:] = 0
    np.testing.assert_array_equal(channels.h_double, normal(9, 2, 8))
    for name in "h", "h_double", "is_blocked", "user_powers", "open_counts":
        with pytest.raises(ValueError, match="read-only"):
            getattr(channels, name)[0] = 0
        with pytest.raises(ValueError, match="WRITEABLE"):
            getattr(channels, name).flags.writeable = True
    with pytest.raises(ValueError, match="h_double does not round to h"):
        dataclasses.replace(channels, h=2 * channels.h)


def test_a_set_does_not_follow_the_caller_s_array():
    h = np.ones((1, 1, 2), np.complex64)
    sets = vp.ChannelSet(h), vp.load_channels(h, AXES)
    h *= 2
    assert all((channels.h == 1).all() for channels in sets)


@pytest.mark.parametrize("factor", [1, -0.3 + 0.4j])
def test_parallel_locations_are_named_as_the_file_numbers_them(factor):
    h = normal(2, 3, 40_000, 4)
    h[:, :, 100:200] = h[:, 0] = 0
    h[:, :, 9] = h[:, :, 8] + 1e-3 * h[:, :, 7]
    options = {"users": range(5, 40_000), "groups": True, "drop_empty": True}
    assert vp.load_channels(h, f"snapshot,{AXES}", **options).singularity(2) is None
    h[1, 2, 31_000] = factor * h[1, 2, 17]
    channels = vp.load_channels(h, f"snapshot,{AXES}", **options)
    assert channels.singularity(2) == (
        "locations 17 and 31000 have the same channel, up to a factor, in channel 5 (snapshot 1, "
        "subcarrier 2); leave one out with --select-users, or use regularization > 0"
    )
    assert channels.singularity(1) is None


def test_a_channel_of_low_rank_is_named():
    h = normal(9, 3, 8)
    assert vp.ChannelSet(h.astype("c8")).singularity(3) is None
    h[6, 2] = h[6, 0] - 1j * h[6, 1]
    channels = vp.load_channels(h, AXES, subcarriers=range(4, 9))
    assert channels.singularity(3).startswith("channel 6 has rank 2, too low for 3 users")
    assert channels.singularity(2) is None
