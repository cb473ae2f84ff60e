"""Users who differ in gain, noise and constellation."""

import itertools

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vp_sionna as vp
from tests import reference

BITS, GAINS, NOISE = (2, 6, 4), np.array([1, 0.3, 2]), np.array([0.01, 0.2, 0.03])
TAUS = np.array([reference.tau(bits) for bits in BITS])
UNEQUAL = {"num_bits_per_symbol": BITS, "power_allocation": "equal_power", "user_gains": GAINS}


def unequal_link(count, seed=0):
    rng = np.random.default_rng(seed)
    s = np.stack([reference.symbols(rng, (count,), bits) for bits in BITS], -1)
    return s, reference.complex_normal(rng, count, 3, 4) * [[1], [3], [0.1]]


def amplitudes(h):
    powers = np.sum(abs(h) ** 2, -1)
    return GAINS * np.sqrt(powers / powers.mean(-1, keepdims=True))


def filtered(h, target):
    """The minimiser of |v|^2 + sum_u |h_u v - target_u|^2 / (U no_u)."""
    adjoint = h.conj().swapaxes(-1, -2)
    return (adjoint @ np.linalg.solve(h @ adjoint + np.diag(3 * NOISE), target[..., None]))[..., 0]


@pytest.mark.parametrize("ordering", ["natural", "sorted"])
@pytest.mark.parametrize("make", [vp.THPPrecoder, vp.FSEPrecoder, vp.QRDMPrecoder])
def test_the_signal_gains_and_interference_are_those_of_the_weighted_filter(make, ordering):
    s, h = unequal_link(20)
    sent = make(**UNEQUAL, ordering=ordering).precode(s, h, user_no=NOISE[None])
    u, a = s + TAUS * sent.perturbation.numpy(), amplitudes(h)
    v = filtered(h, a * u)
    power = np.sum(abs(v) ** 2, -1, keepdims=True)
    np.testing.assert_allclose(sent.x, v / np.sqrt(power), atol=1e-9)
    np.testing.assert_allclose(sent.gamma, power / a**2)
    np.testing.assert_allclose(sent.interference, abs(reference.received(h, v) / a - u) ** 2)


def test_a_linear_precoder_s_gains_and_interference_are_means_over_the_data():
    s, h = unequal_link(20)
    sent, a = vp.MMSEPrecoder(**UNEQUAL).precode(s, h, user_no=NOISE[None]), amplitudes(h)
    probes = np.array([filtered(h, a * unit) for unit in np.eye(3)])
    np.testing.assert_allclose(sent.gamma, np.sum(abs(probes) ** 2, (0, 2))[:, None] / a**2)
    misses = reference.received(h, probes) / a - np.eye(3)[:, None]
    np.testing.assert_allclose(sent.interference, np.sum(abs(misses) ** 2, 0))


def test_a_full_tree_finds_the_t_of_brute_force():
    s, h = unequal_link(10)
    sent = vp.FSEPrecoder(3, 6, **UNEQUAL, ordering="sorted").precode(s, h, user_no=NOISE[None])
    grid = np.array(list(itertools.product([-1, 0, 1], repeat=6)))
    grid = grid[:, :3] + 1j * grid[:, 3:]
    for data, channel, a, t in zip(s, h, amplitudes(h), sent.perturbation.numpy()):
        targets = a * (data + TAUS * grid)
        inverse = np.linalg.inv(channel @ channel.conj().T + np.diag(3 * NOISE))
        costs = np.einsum("nu,uv,nv->n", targets.conj(), inverse, targets).real
        np.testing.assert_array_equal(t, grid[costs.argmin()])


@settings(max_examples=8)
@given(st.floats(-7, 2), st.integers(0, 99))
def test_any_path_loss_works_in_single_precision(exponent, seed):
    s, h = unequal_link(10, seed)
    precoder, loss = vp.FSEPrecoder(**UNEQUAL, ordering="sorted", regularization=0), 10**exponent
    x, gamma = precoder(*reference.single(s, loss * h), 0.01 * loss**2)
    z, _ = vp.ModuloReceiver(BITS)(reference.received(loss * h, x), gamma, 0.0)
    np.testing.assert_allclose(z, s, atol=2e-3)


def test_pivoting_sees_the_gains():
    s, h = reference.link(30, 3)
    precoder = vp.FSEPrecoder(ordering="sorted", regularization=0)
    with_gains, on_scaled_rows = (
        precoder(s, h, 0.1, user_gains=GAINS[None]),
        precoder(s, h / GAINS[:, None], 0.1),
    )
    np.testing.assert_allclose(with_gains[0], on_scaled_rows[0], atol=1e-9)


def test_equal_users_also_learn_their_own_interference():
    s, h = reference.link(20, 3)
    sent = vp.FSEPrecoder().precode(s, h, 0.1)
    z = reference.received(h, sent.x) * np.sqrt(sent.gamma)[:, None]
    expected = abs(z - s - reference.tau() * sent.perturbation.numpy()) ** 2
    np.testing.assert_allclose(sent.user_interference, expected)


def test_a_functional_link_runs_from_bits_to_honest_llrs_and_is_saved(tmp_path):
    keras.utils.set_random_seed(1)
    inputs = keras.Input((12,)), keras.Input((3, 4), dtype="complex64"), keras.Input((3,))
    bits, h, no = inputs
    s = vp.QAMMapper(BITS)(bits)
    x, gamma, interference = vp.FSEPrecoder(**UNEQUAL)(s, h, user_no=no, return_interference=True)
    y = vp.FlatChannel()(x, h, user_no=no)
    z, no_eff = vp.ModuloReceiver(BITS)(y, gamma, user_no=no, interference=interference)
    keras.Model(inputs, vp.ModuloDemapper(BITS)(z, no_eff)).save(tmp_path / "link.keras")

    sent = np.random.default_rng(0).integers(2, size=(20_000, 12))
    values = sent, unequal_link(20_000)[1], np.tile(NOISE / 5, (20_000, 1))
    llr = keras.saving.load_model(tmp_path / "link.keras")(values).numpy()
    claimed, counted = (
        np.mean(1 / (1 + np.exp(np.minimum(abs(llr), 50))), 0),
        np.mean((llr > 0) != sent, 0),
    )
    assert counted.max() < 0.4
    per_user = (np.add.reduceat(x, [0, 2, 8]) for x in (claimed, counted))
    np.testing.assert_allclose(*per_user, rtol=0.1, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "inputs", "message"),
    [
        ({"user_gains": [1, -1, 1]}, {}, "each of user_gains.*got -1"),
        ({"user_gains": [1, np.inf, 1]}, {}, "got inf"),
        ({"user_gains": 2}, {}, "a list with one value per user"),
        ({"user_gains": [1, 1]}, {}, "has 2 values.*3 users"),
        ({"num_bits_per_symbol": [2, 2]}, {}, "has 2 values.*3 users"),
        ({"num_bits_per_symbol": [2, 3, 2]}, {}, "square QAM"),
        ({"num_bits_per_symbol": [2, 2, 2], "mode": "table"}, {}, "one constellation"),
        ({"power_allocation": "fair"}, {}, "equal_power"),
        ({}, {"user_gains": [[1, np.nan, 1]]}, "amplitudes, got nan"),
        ({}, {"user_gains": [[1, 1]]}, "there are 3 users"),
        ({}, {"user_no": [[1, 1, 1]]}, "not both"),
    ],
)
def test_bad_per_user_input_is_named(options, inputs, message):
    with pytest.raises(ValueError, match=message):
        vp.FSEPrecoder(**options)(*reference.link(4, 3), 0.1, **inputs)
