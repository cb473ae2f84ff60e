"""Axis names that suggest antennas or users do not fold into the batch silently."""

import re

import numpy as np
import pytest

import vp_sionna as vp
from tests import reference

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
H = reference.complex_normal(np.random.default_rng(0), 3, 2, 8)
ANTENNAS = """array subarray rows Column col panel element elem_idx polarisation polarization pol
    xpol dualPol tx numTx txPorts bs_ant bsAnt AP access_point trp horizontal vertical nRows port
    beam rf_chain Nt M array2 panelRow"""
USERS = """rx numRx rx_ant rxPol ue UEs num_ut user_id nUsers receiver terminal device location
    stream layer Nr K"""
ORDINARY = """subcarrier subcarriers snapshot time time_ms batch batch_element frequency freq sample
    drop realization slot frame frame_nr symbol ofdm_symbol resource_element packet trial run seed
    scene scenario station instant narrowband collection report value sequence tone band bin prb
    channel index measurement repetition epoch step n t f"""


@pytest.mark.parametrize(
    ("names", "meant"), [(ANTENNAS, "antenna"), (USERS, "user")], ids=["tx", "rx"]
)
def test_a_suggestive_name_is_warned_of_with_the_likely_axes(names, meant):
    for name in names.split():
        message = f"'{name.lower()}' of size 3 .* --axes {meant},user,antenna.*call it batch"
        with pytest.warns(UserWarning, match=message):
            vp.load_channels(H, f"{name},user,antenna")
        vp.load_channels(H[:1], f"{name},user,antenna")


def test_an_ordinary_name_is_not():
    for name in ORDINARY.split():
        vp.load_channels(H, f"{name},user,antenna")


def test_the_axes_that_the_warning_shows_give_all_antennas():
    h = reference.complex_normal(np.random.default_rng(0), 4, 4, 2, 4, 50)
    with pytest.warns(UserWarning) as caught:
        vp.load_channels(h, "user,array,row,antenna,subcarrier")
    assert [warning.filename for warning in caught] == [__file__] * 2
    axes = re.search(r"--axes ([a-z,]+)", str(caught[0].message))[1]
    expected = h.reshape(4, 32, 50).transpose(2, 0, 1)
    np.testing.assert_array_equal(vp.load_channels(h, axes).h_double, expected)
