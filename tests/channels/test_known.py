"""Stored estimates beside the true channels, and files of data sets for CSI feedback."""

import h5py
import numpy as np
import pytest

import vp_sionna as vp
from tests import reference
from tests.helpers import agrees, small_sweep
from vp_sionna.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AXES = "subcarrier,user,antenna"
H, NOISE = reference.complex_normal(np.random.default_rng(0), 2, 40, 3, 4)
KNOWN = H + 0.2 * NOISE


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("both.npz", H_true=H, H_est=KNOWN)
    np.save("true.npy", H)
    np.save("known.npy", KNOWN)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (H, {"known": KNOWN}),
        (H, {"known": "known.npy"}),
        ("true.npy", {"known": "known.npy"}),
        ("both.npz", {"variable": "H_true", "known": "H_est"}),
        ("true.npy", {"known": "both.npz", "known_variable": "H_est"}),
    ],
)
def test_known_is_an_array_a_file_or_a_variable(source, options):
    channels = vp.load_channels(source, AXES, **options)
    np.testing.assert_array_equal([channels.h_double, channels.known.h_double], [H, KNOWN])
    assert channels.digest != vp.load_channels(H, AXES).digest
    assert channels.digest != vp.load_channels(H, AXES, known=KNOWN[::-1]).digest


@pytest.mark.parametrize(("normalize", "over"), [("mean", (0, 1, 2)), ("user-per-channel", 2)])
def test_both_are_selected_alike_and_get_the_scale_of_the_true_channels(normalize, over):
    h = 1e-4 * H
    h[7] = 0
    choice = {"users": [2, 0], "antennas": [3, 1, 0], "subcarriers": [9, 7, 4], "drop_empty": True}
    channels = vp.load_channels(h, AXES, known=3e-4 * KNOWN, normalize=normalize, **choice)
    index = np.ix_([9, 4], [2, 0], [3, 1, 0])
    scale = np.mean(abs(H[index]) ** 2, over, keepdims=True) ** 0.5
    np.testing.assert_allclose(channels.known.h, 3 * KNOWN[index] / scale, rtol=1e-6)


def test_groups_take_the_same_locations_of_both_and_skip_blocked_ones():
    h = H.copy()
    h[::2, 1] = np.nan
    options = {"precoders": "zf", "snr_db": 8, "rel_error": 0, "max_vectors": 1000}
    rows = [
        small_sweep(channels=vp.load_channels(h, AXES, groups=True, known=x), **options).rows[0]
        for x in (h, None)
    ]
    assert rows[0].tally == rows[1].tally


def test_the_command_precodes_for_the_known_channel():
    words = ["sweep", "--channels", "both.npz", "--axes", AXES, "--variable", "H_true", "--quiet"]
    words += ["--known", "H_est", "--precoder", "zf", "--snr", "60", "--mode", "graph"]
    assert main([*words, "--rel-error", "0.05", "--out", "ber.csv"]) == 0
    s = reference.symbols(np.random.default_rng(1), (40, 3, 5000))
    z = H @ np.linalg.pinv(KNOWN) @ s
    assert agrees(
        vp.Results.load("ber.csv").rows[0], np.mean(reference.real(z) * reference.real(s) < 0)
    )


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (H, {"known": KNOWN[:30], "subcarriers": [0]}, r"shape \[30, 3, 4\].*\[40, 3, 4\]"),
        (H, {"known": KNOWN * [[1], [0], [1]]}, "zero or not finite for user 1"),
        (H, {"known": KNOWN * [1, np.nan, 1, 1]}, "zero or not finite for user 0"),
        (H, {"known": KNOWN.real}, "must be complex"),
        ("true.npy", {"known_variable": "H_est"}, "known='H_est'"),
        ("both.npz", {"variable": "H_true", "known": "H"}, "no variable 'H'"),
        ("both.npz", {"variable": "H_true,H_est"}, "--variable H_true --known H_est"),
    ],
)
def test_a_bad_estimate_is_named(source, options, message):
    with pytest.raises(ValueError, match=message):
        vp.load_channels(source, AXES, **options)


@pytest.mark.parametrize("axes", ["batch,complex,user,antenna", "batch,subcarrier,user,antenna"])
def test_a_flattened_array_is_to_be_reshaped(axes):
    flat = np.ones([200, 2048], float if "complex" in axes else complex)
    np.save("flat.npy", flat)
    for source, variable in (flat, None), ("flat.npy", None), ("flat.npy", "array"):
        with pytest.raises(ValueError, match="reshape"):
            vp.load_channels(source, axes, variable=variable)


def test_parts_that_are_stored_around_a_half_are_warned_of():
    with pytest.warns(UserWarning, match=r"holds 99\.\d% of the power"):
        vp.load_channels(0.03 * H + 0.5 + 0.5j, AXES, normalize="mean")


@pytest.mark.parametrize("names", ["amp,phase", "H_abs,H_angle", "csiMagnitude,csiPhase"])
def test_names_of_a_polar_form_are_warned_of(names):
    np.savez("parts.npz", **dict(zip(names.split(","), [H.real, H.imag])))
    with pytest.warns(UserWarning, match="a magnitude and a phase"):
        vp.load_channels("parts.npz", AXES, variable=names)


@pytest.mark.parametrize("names", ["re,im", "in_phase,quadrature", "samples_a,samples_b"])
def test_other_names_of_parts_are_not(names):
    np.savez("parts.npz", **dict(zip(names.split(","), [H.real, H.imag])))
    np.testing.assert_array_equal(vp.load_channels("parts.npz", AXES, variable=names).h_double, H)


@pytest.mark.parametrize("variable", [None, "/run/H", "H", "/latest/H", "run/same", "again"])
def test_an_absolute_path_and_a_soft_link_are_read(variable):
    links = {"H": "/run/H", "latest": "run", "run/same": "H", "again": "/latest/same"}
    links |= {"dangling": "/nowhere", "circle": "/circle", "run/up": "/run"}
    with h5py.File("links.h5", "w") as file:
        file["run/H"] = H
        for name, target in links.items():
            file[name] = h5py.SoftLink(target)
    np.testing.assert_array_equal(vp.load_channels("links.h5", AXES, variable=variable).h_double, H)
