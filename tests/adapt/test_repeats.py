import jax
import numpy as np
import pytest
from fits import FORMAT_1

import jaxbda as bda
from jaxbda._backend.device import force_vectorised
from jaxbda.adapt.repeats import AMPLE, Stage, competing, share_work
from jaxbda.fitting.storage.snapshot import restore

TOWNS = FORMAT_1.with_name("fifth_sampler.nc")


@pytest.mark.parametrize("vectorised", [False, True])
def test_blocks_go_on_beside_the_stratum_move_however_little_they_gain(vectorised):
    fit = bda.load(TOWNS)
    run = restore(fit._sampler, fit._target, fit._record.request)
    gains = {"block": np.array(0.0), "stratum": np.array(0.1), "joint": np.array(0.0)}
    with force_vectorised(vectorised):
        both = jax.jit(lambda problem, *rest: share_work(competing(problem.tuners), *rest))(
            run.problem, run.tuning, gains, np.array(50.0), Stage(9, 10, AMPLE)
        )
    for tuning in both:
        assert tuning["stratum"].repeats > 0 and tuning["block"].repeats > 0 and tuning["joint"].repeats == 0
