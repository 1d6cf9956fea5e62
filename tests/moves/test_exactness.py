"""Every move, against the exact posterior and in Geweke's joint-distribution test."""

import harness
import jax
import jax.numpy as jnp
import pytest
from apart import APART
from exactness import geweke_scores, path_scores, posterior_scores, too_far
from examples import EXAMPLES, random_example
from harness import Bench
from households import COUNTED, HOUSEHOLDS
from weighted import WEIGHTED

from jaxbda._backend import rng as random
from jaxbda._backend.device import force_vectorised
from jaxbda.moves import routes
from jaxbda.moves.block import redraw as blocks
from jaxbda.moves.joint.holding import HoldingTime
from jaxbda.moves.joint.surrogate import Surrogate
from jaxbda.moves.people import move as people
from jaxbda.moves.people import redraw as lives
from jaxbda.moves.people.move import far
from jaxbda.moves.stratum import founders
from jaxbda.process import neighbours, pools
from jaxbda.smc import forcing, linear_noise
from jaxbda.smc.width import Width

QUICK = [("sir", "block"), ("sir", "joint"), ("villages", "stratum"), ("households", "routes")]  # routes follow sweeps
# No subject alone can move between strata in an exact total: the kernels add blocks for that, and are tested whole.
REDUCIBLE = [("exact_total_of_strata", "subject"), ("open_strata", "subject"), ("open_strata", "stratum")]
# Between them these have every feature, alone or combined. The numbers are seeds of random models.
NAMES = ["sir", "seir", "sirs", "negbin", "sis_incidence", "branches", "streams", "custom", "exact"]
NAMES += ["exact_total_of_strata", "everything", "periods", "open", "open_strata", 0, 1]
ALL = [(name, move) for name in NAMES for move in ("subject", "block", "joint")]
ALL += [(name, "joint") for name in ("counted", "counted_strata", "noisy_incidence", "travel")]
ALL += [(name, "joint on the fit") for name in ("sir", "negbin")]
ALL += [(name, "subject by rejection") for name in ("sir", "sirs", "branches")]
ALL += [("districts", move) for move in ("subject", "block", "joint", "stratum")]
ALL += [("minor", "block"), ("latent", "block")]
ALL += [(name, "stratum") for name in ("villages", "counted_strata", "everything", "latent", "open_strata", "strata")]
ALL += [(name, "factored") for name in APART]
ALL += [(name, move) for name in HOUSEHOLDS for move in ("people", "routes", "subject", "block")]
ALL += [(name, "people") for name in COUNTED]
ALL += [("gravity", move) for move in ("subject", "block", "joint", "stratum and weights")]
ALL += [("shedders", move) for move in ("subject", "people and weights")]

IN_PATCHES = [("villages", move) for move in ("subject", "block", "joint")]
IN_PATCHES += [
    ("everything", "joint"),
    ("districts", "joint"),
    ("households", "people"),
    ("gravity", "joint"),
    ("shedders", "people and weights"),
]
IF_VECTORISED = [(name, move) for name in ("sir", "everything") for move in ("block", "joint")]
IF_VECTORISED += [("sirs", "block"), ("counted", "joint")]


def example_of(name):
    return (EXAMPLES | HOUSEHOLDS | COUNTED | WEIGHTED | APART)[name] if isinstance(name, str) else random_example(name)


def assert_exact(name, move):
    bench = Bench(example_of(name), move)
    assert not too_far(geweke_scores(bench))
    if (name, move) not in REDUCIBLE:
        assert not too_far(path_scores(bench))
        assert not too_far(posterior_scores(bench))


@pytest.mark.parametrize(
    ("name", "move"), QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in ALL if case not in QUICK]
)
def test_move_is_exact(name, move):
    assert_exact(name, move)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "move"), [("strata", "stratum"), *((name, "people") for name in COUNTED)])
def test_chains_that_set_out_together_reach_every_start_and_every_share_of_a_count(name, move):
    assert not too_far(path_scores(Bench(example_of(name), move), burn=300, together=True))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "move"), IN_PATCHES)
def test_move_is_exact_in_the_forms_for_many_strata(name, move, monkeypatch):
    """The oracle cannot hold many, so a patch is made smaller than the few that it can."""
    monkeypatch.setattr(pools, "patch_of", lambda strata: max(strata - 1, 1))
    monkeypatch.setattr(linear_noise, "LARGEST_BLOCK", 0)
    assert_exact(name, move)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "move"), IF_VECTORISED)
def test_move_is_exact_in_the_forms_for_a_gpu(name, move, monkeypatch):
    """Narrow, so that particles and events take several turns, as they do in a real outbreak."""
    monkeypatch.setattr(harness, "WIDTH", Width(lanes=3, window=4, guide_passes=1))
    with force_vectorised(True):
        assert_exact(name, move)


@pytest.mark.slow
def test_the_joint_move_is_exact_where_every_cell_is_forced(monkeypatch):
    monkeypatch.setattr(forcing, "_STEADY", 100.0)
    jax.clear_caches()
    try:
        assert_exact("noisy_incidence", "joint")
    finally:
        jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*HOUSEHOLDS, "deaths"])
def test_people_are_redrawn_exactly_where_the_town_is_too_large_to_list(name, monkeypatch):
    monkeypatch.setattr(neighbours, "MOST_LINKS", 10)
    monkeypatch.setattr(neighbours, "LINKS_EACH", 0)
    assert far(Bench(example_of(name), "people").target.system).sum() == 1
    assert_exact(name, "people")

    monkeypatch.setattr(people, "_log_weight", lambda scene, tallied: jnp.where(tallied.totals.sourceless, -jnp.inf, 0))
    jax.clear_caches()
    try:
        assert too_far(path_scores(Bench(example_of(name), "people")))
    finally:
        jax.clear_caches()


@pytest.mark.slow
def test_infectiousness_is_exact_where_the_town_is_too_large_to_list(monkeypatch):
    monkeypatch.setattr(neighbours, "MOST_LINKS", 10)
    monkeypatch.setattr(neighbours, "LINKS_EACH", 0)
    assert_exact("shedders", "people and weights")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["everything", "latent", "counted", "open", "gravity"])
def test_the_mix_passes_gewekes_test(name):
    assert not too_far(geweke_scores(Bench(example_of(name), "mix")))


@pytest.mark.slow
def test_the_surrogate_is_exact_under_an_approximation_that_is_wrong(monkeypatch):
    """It is shown twice the reports, so it prefers too large an outbreak, and too firmly."""
    right = linear_noise.Predicted.log_likelihood

    def wrong(predicted, y):
        return right(predicted._replace(error=predicted.error + jnp.nan_to_num(y)), 2 * y)

    monkeypatch.setattr(linear_noise.Predicted, "log_likelihood", wrong)
    assert_exact("sir", "joint")

    def uncorrected(*args, suggest=Surrogate.suggest):
        rng, suggestion = suggest(*args)
        return rng, suggestion._replace(log_ratio=jnp.where(args[-1].uses_surrogate, 0.0, suggestion.log_ratio))

    monkeypatch.setattr(Surrogate, "suggest", uncorrected)
    assert too_far(posterior_scores(Bench(EXAMPLES["sir"], "joint")))


@pytest.mark.slow
def test_gewekes_test_fails_if_every_point_is_given_the_same_stay(monkeypatch):
    def careless(stay, log_weights, lasts, spent=HoldingTime.spent):
        return spent(stay, jnp.where(jnp.isfinite(log_weights), 0.0, log_weights), lasts)

    monkeypatch.setattr(HoldingTime, "spent", careless)
    assert too_far(geweke_scores(Bench(EXAMPLES["sir"], "joint")))


@pytest.mark.slow
@pytest.mark.parametrize("move", ["subject", "block", "joint", "joint on the fit", "stratum"])
def test_the_tests_fail_without_the_metropolis_hastings_ratio(move, monkeypatch):
    def careless(rng, ratio, metropolis=random.metropolis):
        return metropolis(rng, jnp.where(jnp.isfinite(ratio), 0, ratio))

    monkeypatch.setattr(random, "metropolis", careless)
    jax.clear_caches()
    try:
        bench = Bench(EXAMPLES["villages" if move == "stratum" else "sir"], move)
        assert too_far(geweke_scores(bench))
        assert too_far(path_scores(bench))
        assert too_far(posterior_scores(bench, steps=100))  # the parameters show it least
    finally:
        jax.clear_caches()


@pytest.mark.slow
def test_the_tests_fail_if_routes_are_drawn_without_their_rates(monkeypatch):
    def careless(rng, system, rates, *rest, draw=routes._draw_routes):
        return draw(rng, system, jnp.ones_like(rates), *rest)

    monkeypatch.setattr(routes, "_draw_routes", careless)
    assert too_far(geweke_scores(Bench(HOUSEHOLDS["households"], "routes")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("share", "module", "check"), [(1.0, lives, "_log_odds"), (0.0, people, "faults")], ids=["trades", "soft sweeps"]
)
def test_each_way_to_change_shares_is_exact_alone_and_wrong_if_always_accepted(share, module, check, monkeypatch):
    monkeypatch.setattr(people, "TRADING_SHARE", share)
    jax.clear_caches()
    try:
        bench = Bench(COUNTED["deaths"], "people")
        assert not too_far(geweke_scores(bench))
        assert not too_far(path_scores(bench, burn=300, together=True))
        monkeypatch.setattr(module, check, lambda *_: 0.0)
        jax.clear_caches()
        assert too_far(path_scores(Bench(COUNTED["deaths"], "people")))
    finally:
        jax.clear_caches()


@pytest.mark.slow
def test_the_tests_fail_if_a_stratum_frees_all_the_compartments_but_one(monkeypatch):
    def careless(rng, counts, chance, thinned=founders._thinned):
        return thinned(rng, counts.at[-1].set(0.0), chance)

    monkeypatch.setattr(founders, "_thinned", careless)
    assert too_far(path_scores(Bench(EXAMPLES["strata"], "stratum")))


@pytest.mark.slow
def test_the_tests_fail_if_a_block_ignores_the_places_of_its_arrivals(monkeypatch):
    monkeypatch.setattr(blocks, "log_placing", lambda *_: 0.0)
    assert too_far(path_scores(Bench(EXAMPLES["open"], "block")))
