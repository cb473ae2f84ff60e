"""A triton that would crash Python is kept from PyTorch. A folder of metadata stands in for it."""

import sys
import warnings

import pytest

import vp_sionna as vp

pytest.importorskip("torch")


@pytest.mark.skipif(sys.platform != "linux", reason="the libraries clash only on Linux")
@pytest.mark.parametrize(
    ("version", "tensorflow", "is_loaded", "is_hidden"),
    [
        ("3.7.0", "2.20.0", False, True),
        ("3.10.0+git1", "2.21.1", False, True),
        ("3.6.0", "2.21.0", False, False),
        ("3.7.0", "2.21.0", True, False),
        ("3.7.0", "2.22.0", False, False),
    ],
)
def test_triton_is_hidden_only_where_it_would_crash(
    tmp_path, monkeypatch, version, tensorflow, is_loaded, is_hidden
):
    layer = vp.FSEPrecoder()
    vp.to_torch(layer)  # PyTorch must not meet the stand-in as it loads.
    (tmp_path / "triton-0.dist-info").mkdir()
    (tmp_path / "triton-0.dist-info/METADATA").write_text(f"Name: triton\nVersion: {version}\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("tensorflow.__version__", tensorflow)
    monkeypatch.setitem(sys.modules, "triton", sys)  # This makes the fixture restore the entry.
    if not is_loaded:
        del sys.modules["triton"]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vp.to_torch(layer)
    assert any("tensorflow>=2.22" in str(x.message) for x in caught) == is_hidden
    assert (sys.modules.get("triton", sys) is None) == is_hidden
