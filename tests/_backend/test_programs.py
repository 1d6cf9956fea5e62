import gc
import threading
import weakref

import jax
import numpy as np
import pytest
from compilations import compilations

from jaxbda._backend import build, programs, threads
from jaxbda._backend.programs import per_chain, program


def test_a_program_compiles_once_for_each_shape_and_precision():
    double = program(lambda x: 2 * x)
    with compilations() as compiled:
        assert double(np.ones(2)).sum() == 4 and double(np.zeros(2)).dtype == np.float64
        double(np.ones(3))
        with jax.enable_x64(False):
            assert double(np.ones(3)).dtype == np.float32
    assert sum("lambda" in name for name in compiled) == 3


@pytest.mark.parametrize("persistent_cache", [False, True], indirect=True)
def test_a_program_out_of_use_is_freed_and_comes_back_without_compiling(monkeypatch, persistent_cache):
    monkeypatch.setattr(programs, "_KEPT", 12)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    add = per_chain(lambda x: {"sum": x + 1})
    add(np.ones(1))
    for others in ((2, 3, 4), (5, 6, 7), (8, 9, 10)):
        executable = weakref.ref(next(reversed(programs._programs.values())).result().executable)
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
