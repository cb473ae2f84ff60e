"""A triton that would crash Python is kept from PyTorch. A folder of metadata stands in for it."""

import sys
import warnings

import pytest

import vp_sionna as vp

pytest.importorskip("torch")
GLOBAL_LLVM = "tensorflow.python.pywrap_dlopen_global_flags"


@pytest.mark.skipif(sys.platform != "linux", reason="the libraries clash only on Linux")
@pytest.mark.parametrize(
    ("version", "loaded", "is_hidden"),
    [
        ("3.7.0", [GLOBAL_LLVM], True),
        ("3.10.0+git1", [GLOBAL_LLVM], True),
        ("3.6.0", [GLOBAL_LLVM], False),
        ("3.7.0", [GLOBAL_LLVM, "triton"], False),
        ("3.7.0", [], False),
    ],
)
def test_triton_is_hidden_only_where_it_would_crash(
    tmp_path, monkeypatch, version, loaded, is_hidden
):
    layer = vp.FSEPrecoder()
    vp.to_torch(layer)  # PyTorch must not meet the stand-in as it loads.
    (tmp_path / "triton-0.dist-info").mkdir()
    (tmp_path / "triton-0.dist-info/METADATA").write_text(f"Name: triton\nVersion: {version}\n")
    monkeypatch.syspath_prepend(tmp_path)
    for name in GLOBAL_LLVM, "triton":
        monkeypatch.setitem(sys.modules, name, sys)  # This makes the fixture restore the entry.
        if name not in loaded:
            del sys.modules[name]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vp.to_torch(layer)
    assert any("tensorflow>=2.22" in str(x.message) for x in caught) == is_hidden
    assert (sys.modules.get("triton", sys) is None) == is_hidden
