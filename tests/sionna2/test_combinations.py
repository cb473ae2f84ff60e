"""The law of tests/combinations that needs PyTorch."""

import pytest

import vp_sionna as vp
from tests.combinations.cases import for_cases
from tests.combinations.layer_calls import assert_same_result, flat_calls, ofdm_calls

torch = pytest.importorskip("torch")


@pytest.mark.filterwarnings("ignore")
@for_cases(quick=3, per_round=10)
def test_layers_are_the_same_through_to_torch(case):
    for call in flat_calls(case) + ofdm_calls(case):
        module = vp.to_torch(call.layer)
        assert_same_result(case, call, lambda *x, module=module: module(*map(torch.tensor, x)))
