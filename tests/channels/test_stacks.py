"""Lists of files, and cells or files of unequal length."""

import re
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io

import vp_sionna as vp
from tests import reference
from vp_sionna.cli.main import main

AXES = "user,antenna,snapshot"
H = reference.complex_normal(np.random.default_rng(0), 4, 8, 51)
TRACKS = [H[user, :, :length] for user, length in enumerate([50, 48, 51, 50])]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_cells(arrays):
    cells = np.empty(len(arrays), object)
    for number, array in enumerate(arrays):
        cells[number] = array
    return cells


def cells_v7(arrays):
    scipy.io.savemat("tracks.mat", {"H": as_cells(arrays)})
    return {"source": "tracks.mat", "variable": "H{:}"}


def cells_v73(arrays):
    hdf5storage.savemat("tracks.mat", {"H": as_cells(arrays)}, truncate_existing=True)
    return {"source": "tracks.mat", "variable": "H{:}"}


def structs(arrays):
    records = np.empty(len(arrays), [("h", object)])
    records["h"] = as_cells(arrays)
    scipy.io.savemat("tracks.mat", {"c": records})
    return {"source": "tracks.mat", "variable": "c(:).h"}


def octave_cells(arrays):
    with h5py.File("tracks.h5", "w") as file:
        file["H/type"] = np.bytes_("cell")
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = 1
        for number, array in enumerate(arrays):
            file[f"H/value/_{number}/type"] = np.bytes_("complex matrix")
            file[f"H/value/_{number}/value"] = array.T
    return {"source": "tracks.h5", "variable": "H{:}"}


def npy_files(arrays):
    paths = [f"location{number}.npy" for number in range(len(arrays))]
    for path, array in zip(paths, arrays):
        np.save(path, array)
    return {"source": paths}


def mixed_files(arrays):
    np.save("a.npy", arrays[0])
    np.savez("b.npz", csi=arrays[1])
    scipy.io.savemat("c.mat", {"H": arrays[2], "position": np.ones(3)})
    with h5py.File("d.h5", "w") as file:
        file["run/h"] = arrays[3]
    return {"source": ("a.npy", Path("b.npz"), "c.mat", "d.h5")}


SECOND_TRACK = {
    cells_v7: "H{2} in tracks.mat",
    cells_v73: "H{2} in tracks.mat",
    structs: "c(2).h in tracks.mat",
    octave_cells: "H{2} in tracks.h5",
    npy_files: "location1.npy",
    mixed_files: "csi in b.npz",
}


def assert_loads(expected, axes=AXES, **options):
    """`expected` is [users, antennas, channels]."""
    loaded = vp.load_channels(axes=axes, **options).h_double
    np.testing.assert_array_equal(loaded, expected.transpose(2, 0, 1), strict=True)


@pytest.mark.parametrize("write", SECOND_TRACK)
def test_unequal_tracks_are_read_where_all_selected_ones_hold_the_selection(write):
    stored = write(TRACKS)
    assert_loads(H[..., :48], snapshots=range(48), **stored)
    assert_loads(H[[3, 0]][..., [49, 2]], users=[3, 0], snapshots=[49, 2], **stored)
    message = re.escape(SECOND_TRACK[write]) + " has length 48 .*--select-snapshots 0:47"
    for snapshots in None, [48], range(60):
        with pytest.raises(ValueError, match=message):
            vp.load_channels(axes=AXES, snapshots=snapshots, **stored)
    with pytest.raises(ValueError, match="axis 'time'.*call that axis snapshot"):
        vp.load_channels(axes="user,antenna,time", **stored)


@pytest.mark.parametrize("write", [cells_v7, npy_files])
def test_users_and_antennas_may_differ_in_number_if_their_numbering_is_clear(write):
    drops = write([H[:3, :, 0], H[:2, :6, 1], H[:, :, 2]])
    chosen = {"users": [1, 0], "antennas": range(6)}
    assert_loads(H[[1, 0], :6, :3], "batch,user,antenna", **chosen, **drops)
    with pytest.raises(ValueError, match="--select-antennas 0:5"):
        vp.load_channels(axes="batch,user,antenna", users=[0, 1], **drops)
    with pytest.raises(ValueError, match="users cannot be numbered"):
        vp.load_channels(axes="user,user,antenna", **chosen, **drops)


def test_inner_lists_may_differ_in_length():
    stored = cells_v7([as_cells(H[:3, :, :5]), as_cells(H[:2, :, 5:10])])
    stored |= {"variable": "H{:}{:}", "axes": f"drop,{AXES}"}
    assert_loads(H[:2, :, :10], users=[0, 1], **stored)
    with pytest.raises(ValueError, match=r"H\{2\}\{:\} in tracks.mat has length 2"):
        vp.load_channels(**stored)


def test_a_track_of_one_snapshot_has_lost_its_last_axis_in_matlab():
    stored = cells_v7([H[:2, :, :3], H[2:, :, 0]]) | {"axes": f"user,{AXES}"}
    assert_loads(H[..., :1], snapshots=[0], **stored)
    with pytest.raises(ValueError, match="has length 1 on the axis 'snapshot'"):
        vp.load_channels(snapshots=[1], **stored)


@pytest.mark.parametrize("write", [cells_v7, cells_v73])
def test_an_empty_cell_is_refused(write):
    with pytest.raises(ValueError, match="are empty: only 2 of 3"):
        vp.load_channels(axes=AXES, snapshots=[0], **write([H[0], np.zeros((0, 0)), H[1]]))


def test_the_two_parts_must_agree_in_each_cell():
    real, imaginary = as_cells([x.real for x in TRACKS]), as_cells([x.imag for x in TRACKS])
    scipy.io.savemat("parts.mat", {"re": real, "im": imaginary, "other": imaginary[::-1]})
    assert_loads(H[..., :9], source="parts.mat", variable="re{:},im{:}", snapshots=range(9))
    with pytest.raises(ValueError, match="two parts .* differ in shape"):
        vp.load_channels("parts.mat", AXES, variable="re{:},other{:}")


def test_a_short_track_that_is_not_selected_does_not_make_an_empty_channel_an_outage():
    stored = npy_files([H[0] * (np.arange(51) != 49), H[1, :, :48]])
    assert_loads(H[:1, :, [50]], users=[0], snapshots=[49, 50], drop_empty=True, **stored)


def test_files_make_the_first_axis_whatever_it_is():
    assert_loads(H, **npy_files(H))
    assert_loads(H[:1], **npy_files(H[:1]))
    assert_loads(H, "antenna,user,snapshot", **npy_files(H.swapaxes(0, 1)))
    assert_loads(H, f"complex,{AXES}", **npy_files([H.real, H.imag]))
    for drop in range(2):
        scipy.io.savemat(f"{drop}.mat", {"H": as_cells(H[..., 5 * drop : 5 * drop + 5])})
    assert_loads(H[..., :10], f"drop,{AXES}", source=["0.mat", "1.mat"], variable="H{:}")


def test_a_blocked_location_s_file_may_be_real():
    stored = npy_files([H[0], np.zeros((8, 51)), H[2]])
    assert_loads(H[:3] * np.reshape([1, 0, 1], (3, 1, 1)), groups=True, **stored)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (H[1, 0], r"location1.npy has shape \[51\]"),
        (abs(H[1]), "location1.npy is real only"),
        (np.where(np.eye(8, 51), np.nan, H[1]), "a NaN .*location1.npy"),
        (0 * H[1], "all-zero .*location1.npy"),
    ],
)
def test_the_file_at_fault_is_named(second, message):
    with pytest.raises(ValueError, match=message):
        vp.load_channels(axes=AXES, **npy_files([H[0], second, H[2]]))


def test_a_list_that_cannot_be_read_is_explained():
    paths = npy_files(H)["source"]
    Path(paths[2]).write_bytes(Path(paths[2]).read_bytes()[:-99])
    for source, message in [
        (paths, "^cannot read location2.npy: it is truncated"),
        ([], "list of files is empty"),
        ([paths[0], Path(paths[0]).resolve()], "location0.npy is listed 2 times"),
        ([paths[0], H[1]], "only 1 of the 2"),
        (Path().glob("*.npy"), "sorted"),
    ]:
        with pytest.raises(ValueError, match=message):
            vp.load_channels(source, AXES)


def test_a_transposed_file_is_named_beside_one_that_is_not():
    with pytest.raises(ValueError, match=r"location0.npy .*location1.npy .*may be transposed"):
        vp.load_channels(axes=AXES, **npy_files([H[0], H[1].T]))


def test_axes_that_forget_the_list_are_told_that_it_makes_the_first():
    with pytest.raises(ValueError, match="entries of a list make the first axis"):
        vp.load_channels(axes="antenna,snapshot", **npy_files(H))


def test_the_command_takes_several_files():
    np.save("whole.npy", H[:2, :2, :48])
    paths = npy_files([track[:2] for track in TRACKS[:2]])["source"]
    flags = f"--axes {AXES} --select-snapshots 0:47 --precoder zf --snr 5 --mode graph --quiet"
    flags += " --max-vectors 500 --batch-size 500"
    for out, files in {"list.csv": paths, "whole.csv": ["whole.npy"]}.items():
        assert main(["sweep", "--channels", *files, *flags.split(), "--out", out]) == 0
    assert vp.Results.load("list.csv").rows[0].tally == vp.Results.load("whole.csv").rows[0].tally
