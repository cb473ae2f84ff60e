import io

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io

import vp_sionna as vp
from tests import reference

H = reference.link(7, 2, 3)[1]
STORED = H.transpose(2, 1, 0)
AXES = "antenna,user,batch"


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[f"group/{name}"] = array


WRITERS = {
    "h.npy": np.save,
    "fortran.npy": lambda path, h: np.save(path, np.asfortranarray(h.astype(">c16"))),
    "h.npz": lambda path, h: np.savez_compressed(path, h=h, frequency=np.ones(3)),
    "v5.mat": lambda path, h: scipy.io.savemat(path, {"H": h, "note": "text", "fc": 3.5e9}),
    "v7.mat": lambda path, h: scipy.io.savemat(
        path, {"c": {"coeff": h, "delay": 1.0}}, do_compression=True
    ),
    "v73.mat": lambda path, h: hdf5storage.savemat(str(path), {"H": h, "fc": 3.5e9}),
    "h.h5": lambda path, h: write_hdf5(path, h=h, position=np.ones(3)),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("part", [np.s_[:], np.s_[:, :1], np.s_[:, :, :1], np.s_[:2, :, :2]])
def test_each_format_gives_the_producer_s_array(tmp_path, name, part):
    WRITERS[name](tmp_path / name, STORED[part])
    np.testing.assert_allclose(vp.load_channels(tmp_path / name, AXES).h, STORED[part].T, rtol=1e-6)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_a_truncated_file_is_named(tmp_path, name, share):
    WRITERS[name](tmp_path / name, STORED)
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(share * len(data))])
    with pytest.raises(ValueError, match="truncated"):
        vp.load_channels(tmp_path / name, AXES)


def test_matlab_s_dropped_last_axis_may_be_named(tmp_path):
    scipy.io.savemat(tmp_path / "one.mat", {"H": H[0]})
    with pytest.warns(UserWarning, match="batch = 1"):
        assert vp.load_channels(tmp_path / "one.mat", "user,antenna,batch").h.shape == (1, 2, 3)


def test_further_axes_fold_and_subsets_are_taken_in_order():
    cfr = reference.complex_normal(np.random.default_rng(0), 5, 1, 2, 3, 2, 4)  # as Sionna RT's
    axes = "user,user,antenna,antenna,time,subcarrier"
    h = vp.load_channels(cfr, axes, users=[4, 0], antennas=[1, 5]).h
    assert h.shape == (8, 2, 2)
    assert h[6, 0, 1] == pytest.approx(cfr[4, 0, 1, 2, 1, 2])


def test_variables_are_listed_and_chosen(tmp_path):
    path = tmp_path / "many.mat"
    cell = np.empty(2, object)
    cell[:] = [{"channel": 2 * STORED}, {"channel": STORED}]
    scipy.io.savemat(path, {"data": cell, "re": STORED.real, "im": STORED.imag})
    with pytest.raises(ValueError, match=r"data\{1\}.channel \[3, 2, 7\] complex.*--variable"):
        vp.load_channels(path, AXES)
    for variable in "data{2}.channel", "re,im":
        np.testing.assert_allclose(vp.load_channels(path, AXES, variable=variable).h, H, rtol=1e-6)
    with pytest.raises(ValueError, match="no variable 'H'"):
        vp.load_channels(path, AXES, variable="H")
    with pytest.raises(ValueError, match="cannot be real only"):
        vp.load_channels(path, AXES, variable="re")


@pytest.mark.parametrize("save", [scipy.io.savemat, hdf5storage.savemat])
def test_one_cell_per_user_can_be_stacked(tmp_path, save):
    users = np.empty(3, object)
    users[:] = [{"channel": h} for h in (H[:, 0], np.zeros((7, 3)), H[:, 1])]
    save(str(tmp_path / "cells.mat"), {"data": {"user": users}})
    options = {"variable": "data.user{:}.channel", "users": [0, 2]}
    channels = vp.load_channels(tmp_path / "cells.mat", "user,subcarrier,antenna", **options)
    np.testing.assert_allclose(channels.h, H, rtol=1e-6)


def test_path_loss_is_warned_of_or_scaled_away():
    weak = H * np.array([1e-5, 1e-6])[:, None]
    with pytest.warns(UserWarning, match=r"path loss.*dB apart.*--normalize-channels"):
        vp.load_channels(weak, "batch,user,antenna")
    powers = {
        how: np.mean(
            abs(vp.load_channels(weak, "batch,user,antenna", normalize=how).h) ** 2, (0, 2)
        )
        for how in ("mean", "user")
    }
    np.testing.assert_allclose(powers["user"], 1, rtol=1e-5)
    assert powers["mean"].mean() == pytest.approx(1) and powers["mean"][0] > 30 * powers["mean"][1]


def changed(index, value):
    h = H.copy()
    h[index] = value
    return h


@pytest.mark.parametrize(
    ("h", "options", "message"),
    [
        (changed((3, 1), 0), {}, "user 1 has an all-zero channel.*in channel 3"),
        (changed((2, 0, 1), np.nan), {}, "user 0 has a NaN"),
        (H.real, {}, "real-only"),
        (H, {"axes": None}, "axes must name every axis"),
        (H, {"axes": "batch,usr,antenna"}, "at least one 'user'"),
        (H, {"axes": "user,antenna"}, "name each of its 3 axes"),
        (H, {"axes": "batch,antenna,user"}, "more users than antennas.*Check the axes"),
        (H, {"users": [0, 2]}, "got 2"),
        (H[:, :1], {"users": [1]}, "got 1"),
        (H, {"users": [1, 1]}, "twice"),
    ],
)
def test_bad_channels_are_named(h, options, message):
    with pytest.raises(ValueError, match=message):
        vp.load_channels(h, **{"axes": "batch,user,antenna", **options})


def test_a_pickle_is_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.save(tmp_path / "objects.npy", np.array([Marker()]))
    with pytest.raises(ValueError, match="pickled objects are never loaded"):
        vp.load_channels(tmp_path / "objects.npy", AXES)
    assert not (tmp_path / "unpickled").exists()


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c8", "fortran_order": False, "shape": (4, 4, 10**10)}
    )
    (tmp_path / "huge.npy").write_bytes(header.getvalue())
    with pytest.raises(ValueError, match="over the limit"):
        vp.load_channels(tmp_path / "huge.npy", AXES)
