"""Numba is used only where it pays, and never fails a job. A trivial loop stands in, as it compiles quickly."""

import importlib
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from gpytorch_mfcv._support import compiler, progress

LONG = compiler.COMPILING_SECONDS


def double(x):
    x[0] *= 2


@pytest.fixture
def cache(tmp_path, monkeypatch):
    (tmp_path / "called.py").write_text("before")
    others = [tmp_path / "called.py"]
    loops = SimpleNamespace(double=double, OPTIONS={}, SIGNATURES={"double": "void(f8[::1])"}, OTHER_FILES=others)
    monkeypatch.setitem(sys.modules, "trivial", loops)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "reload_config", lambda: None)
    return tmp_path


def works(function):
    x = np.ones(1)
    function(x)
    return x[0] == 2


def test_it_compiles_only_once_torch_would_have_spent_as_long_and_says_so(cache, capsys):
    loop = compiler.Loop("trivial", "double")
    with progress.showing(None):
        assert [loop.ready_for(0.3 * LONG) for _ in range(3)] == [None] * 3
        assert not list(cache.rglob("*.nbc"))
        assert works(loop.ready_for(0.3 * LONG))
        assert "Compiling" in capsys.readouterr().err
        assert compiler.Loop("trivial", "double").ready_for(0.9 * compiler.LOADING_SECONDS) is None
        assert works(compiler.Loop("trivial", "double").ready_for(compiler.LOADING_SECONDS))
        assert not capsys.readouterr().err


def test_a_change_to_another_file_makes_the_cache_stale(cache):
    compiler.Loop("trivial", "double").ready_for(LONG)
    (cache / "called.py").write_text("after")
    assert compiler.Loop("trivial", "double").ready_for(compiler.LOADING_SECONDS) is None


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(files, cache):
    compiler.Loop("trivial", "double").ready_for(LONG)
    (file,) = cache.rglob(files)
    file.write_bytes(file.read_bytes()[:40])
    assert works(compiler.Loop("trivial", "double").ready_for(LONG))
    assert works(compiler.Loop("trivial", "double").ready_for(compiler.LOADING_SECONDS))


@pytest.mark.parametrize("where", ["IndexDataCacheFile.save", "_CacheLocator.ensure_cache_path"])
def test_a_full_disk_or_no_writable_cache(where, cache, monkeypatch):
    def refuse(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(f"numba.core.caching.{where}", refuse)
    assert works(compiler.Loop("trivial", "double").ready_for(LONG))
    assert not list(cache.rglob("*.nbc"))


def test_torch_does_the_work_if_numba_is_off_or_broken(cache, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert compiler.Loop("trivial", "double").ready_for(LONG) is None
    monkeypatch.setattr(importlib, "import_module", lambda *_: 1 / 0)
    assert compiler.Loop("trivial", "double").ready_for(LONG) is None
