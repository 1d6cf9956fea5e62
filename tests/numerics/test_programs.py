import gc
import os
import threading
import weakref

import jax
import numpy as np
import pytest
from compilations import compilations
from jax.experimental.compilation_cache import compilation_cache

from jaxbda.numerics import build, programs, threads
from jaxbda.numerics.programs import per_chain, program


@pytest.fixture(autouse=True)
def compiled_as_usual(monkeypatch):
    monkeypatch.setattr(build, "_needs_one_thread", lambda: False)


def test_a_program_compiles_once_for_each_shape_and_precision():
    double = program(lambda x: 2 * x)
    with compilations() as compiled:
        assert double(np.ones(2)).sum() == 4 and double(np.zeros(2)).dtype == np.float64
        double(np.ones(3))
        with jax.enable_x64(False):
            assert double(np.ones(3)).dtype == np.float32
    assert sum("lambda" in name for name in compiled) == 3


@pytest.fixture(params=[False, True], ids=["alone", "with the persistent cache"])
def cache(request, tmp_path):
    settings = {"jax_compilation_cache_dir": str(tmp_path) if request.param else None}
    settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    before = {name: getattr(jax.config, name) for name in settings}
    for values in (settings, before):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        if values is settings:
            yield


@pytest.mark.parametrize("on_one_thread", [False, True])
def test_a_program_out_of_use_is_freed_and_comes_back_without_compiling(monkeypatch, cache, on_one_thread):
    monkeypatch.setattr(build, "_needs_one_thread", lambda: on_one_thread)
    monkeypatch.setattr(programs, "_KEPT", 12)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    add = per_chain(lambda x: {"sum": x + 1})
    add(np.ones(1))
    for others in ((2, 3, 4), (5, 6, 7), (8, 9, 10)):
        executable = weakref.ref(next(reversed(programs._programs.values())).loaded.result())
        for size in others:
            add(np.ones(size))
        gc.collect()
        assert executable() is None
        with compilations() as compiled:
            result = add(np.ones(1))["sum"]
        assert not compiled and np.asarray(result) == 2 and result.dtype == np.float64
    for size in (11, 12, 13, 14):
        add(np.ones(size))
    assert len(programs._programs) == 12


def test_a_program_compiled_for_one_thread_runs_on_the_callers_device(monkeypatch, cache):
    monkeypatch.setattr(build, "_needs_one_thread", lambda: True)
    monkeypatch.setenv("PJRT_NPROC", "3")
    build._one_thread_device.cache_clear()
    clients, compile_now = [], build._compile

    def compile_and_note(*args):
        compiled = compile_now(*args)
        clients.append(compiled.runtime_executable().client)
        return compiled

    monkeypatch.setattr(build, "_compile", compile_and_note)
    for _ in range(2):  # the second finds the first in the cache
        total = program(lambda x: jax.lax.fori_loop(0, len(x), lambda k, so_far: so_far + x[k], 0.0))(np.ones(100_000))
        assert total + 1 == 100_001 and total.devices() == {jax.devices()[0]} and not total.committed
    assert clients[0] is build._one_thread_device().client is not jax.devices()[0].client
    assert os.environ["PJRT_NPROC"] == "3"


def test_ctrl_c_is_seen_while_a_program_compiles_and_the_work_is_not_lost(monkeypatch):
    may_finish, compile_now, compiled = threading.Event(), build._compile, []

    def compile_slowly(*args):
        assert may_finish.wait(60), "the caller was not let go"
        compiled.append(compile_now(*args))
        return compiled[-1]

    def press_ctrl_c(*_):
        raise KeyboardInterrupt  # not the signal itself, which would reach the test runner

    monkeypatch.setattr(build, "_compile", compile_slowly)
    triple = program(lambda x: 3 * x)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(threads, "wait", press_ctrl_c)
        triple(np.ones(()))
    may_finish.set()
    assert triple(np.ones(())) == 3 and len(compiled) == 1
