"""A user with a gain of 0 is neither served nor protected."""

import itertools

import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference

pytestmark = pytest.mark.usefixtures("untraced")
SHAPED = {"normalization": "block", "receiver": "shaped"}
GAINS = np.array(list(itertools.product([0.0, 1], [0, 0.5], [0, 2])))[:, None]
NOISE = np.array([[[0.05, 0.2, 0.1]]])


def inputs():
    rng = np.random.default_rng(0)
    return reference.symbols(rng, (8, 16, 3)), reference.complex_normal(rng, 8, 1, 3, 3)


@pytest.mark.parametrize(
    ("kind", "options", "form"),
    [
        (vp.ZFPrecoder, {}, None),
        (vp.MMSEPrecoder, {"power_allocation": "balanced", **SHAPED}, None),
        (vp.FSEPrecoder, {"power_allocation": "equal_power"}, "cpu"),
        (vp.FSEPrecoder, {"ordering": "sorted", "power_allocation": "balanced", **SHAPED}, "gpu"),
        (vp.FSEPrecoder, {"mode": "table", "regularization": 0}, None),
        (vp.QRDMPrecoder, {"num_candidates": 3, "num_survivors": 2}, None),
        (vp.SpherePrecoder, {"reduction": "lll", **SHAPED}, None),
    ],
)
def test_the_others_are_precoded_as_if_alone(kind, options, form, kernels):
    (s, h), precoder = inputs(), kind(**options)
    h[1, :, 0] = 0  # One who is left out needs no channel.
    alone = {
        number: precoder.precode(
            s[number][:, on], h[number][:, on], user_no=NOISE[0][:, on], user_gains=gains[:, on]
        )
        for number, gains in enumerate(GAINS)
        if (on := gains[0] > 0).any()
    }
    if form:
        kernels(form)
    sent = precoder.precode(s, h, user_no=NOISE, user_gains=GAINS)
    for number, expected in alone.items():
        np.testing.assert_allclose(sent.x[number], expected.x, atol=1e-9)
        for name in "gamma", "user_interference", "perturbation":
            found, on = getattr(sent, name).numpy()[number], GAINS[number, 0] > 0
            np.testing.assert_allclose(found[:, on], getattr(expected, name), 1e-7, 1e-12)
            assert not found[:, ~on].any()
    assert not np.any(sent.x[0]) and not np.any(sent.gamma[0])  # Nobody is scheduled there.


def test_their_llrs_are_zero_and_leave_the_gradient_finite():
    (s, h), thp = inputs(), vp.THPPrecoder(power_allocation="balanced", **SHAPED)

    @tf.function
    def link(h, gains):
        with tf.GradientTape() as tape:
            tape.watch([h, gains])
            sent = thp.precode(s, h, 0.1, user_gains=gains)
            y = tf.linalg.matvec(h, sent.x)
            z, no_eff = vp.ModuloReceiver(modulo=False)(y, sent.gamma, 0.1, sent.interference)
            llr = vp.ShapedDemapper()(z, no_eff, sent.power)
        return z, no_eff, llr, tape.gradient(llr, [h, gains])

    z, no_eff, llr, gradients = link(h, GAINS)
    is_out = np.broadcast_to(GAINS == 0, s.shape)
    np.testing.assert_array_equal(np.isinf(no_eff), is_out)
    np.testing.assert_array_equal(llr == 0, np.repeat(is_out, 2, -1))
    bits = vp.ModuloDemapper(4, hard_out=True)(z.numpy(), no_eff)
    np.testing.assert_array_equal(np.isnan(bits), np.repeat(is_out, 4, -1))
    assert all(np.isfinite(x).all() and np.any(x) for x in gradients)


def test_a_block_s_means_are_over_the_vectors_in_which_a_user_is_scheduled():
    (s, h), gains = inputs(), np.ones((1, 16, 3))
    gains[:, 4:, 0] = 0
    thp = vp.THPPrecoder(**SHAPED)
    sent = thp.precode(s, h, 0.1, user_gains=gains)
    z = reference.received(h, sent.x.numpy()) * np.sqrt(sent.gamma)
    errors = abs(z - s - thp.tau * sent.perturbation.numpy())[:, :4, 0] ** 2
    np.testing.assert_allclose(sent.user_interference[:, 0, 0], errors.mean(1))


def test_a_scheduled_user_without_a_channel_is_still_a_fault():
    s, h = inputs()
    h[7, :, 1] = 0
    x, _ = vp.THPPrecoder(power_allocation="equal_power")(s, h, 0.1, user_gains=GAINS)
    assert np.isnan(x[7]).all() and np.isfinite(x[:7]).all()


def test_options_that_leave_out_everyone_or_a_swept_user_are_refused():
    with pytest.raises(ValueError, match="schedule nobody"):
        vp.FSEPrecoder(user_gains=[0, 0])
    with pytest.raises(ValueError, match="fewer users"):
        vp.sweep("fse:user_gains=1/0", 0, num_users=2)
    with pytest.raises(ValueError, match="fewer users"):
        vp.DownlinkModel(vp.FSEPrecoder(user_gains=[1, 1, 0, 1]))
