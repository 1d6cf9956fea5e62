import os
import pathlib
import re
import shlex
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest
from fits import SIR, assert_same_draws, shared_fit
from late_reports import line_list

import jaxbda as bda
from jaxbda.chains.run import continue_run
from jaxbda.cli import folder
from jaxbda.cli.main import run
from jaxbda.cli.parsing import parse_prior
from jaxbda.fitting import driver
from jaxbda.fitting import fit as fitting
from jaxbda.spec.describing import describe_prior

FIT = "fit cases.csv --model sir --population 10 --out results"
SMALL = "--chains 2 --warmup 60 --samples 300"
PRIORS = "--prior 'beta=Gamma(5,25)' --prior 'mu=Gamma(5,10)' --prior 'rho=Beta(6,3)' --prior 'p_init=Dirichlet(8,2,1)'"
SIMULATE = "simulate --model seir --population 500 --param beta=2/500 --param mu=0.5 --param gamma=1 --initial I=10"


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"day": SIR.data().times, "prevalence": SIR.reports["cases"]}).to_csv("cases.csv", index=False)

    def shell(command):
        status = run(shlex.split(command))
        return status, *capsys.readouterr()

    return shell


@pytest.fixture
def posed(monkeypatch):
    """The model and the data that reach `fit`, which stops there."""
    seen = []

    def stop(key, model, data, **_):
        seen.extend([model, data])
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "fit", stop)
    return seen


def files():
    return {path.name: path.read_bytes() for path in pathlib.Path("results").iterdir()}


@pytest.mark.float32
def test_fit_survives_ctrl_c_writes_everything_and_overwrites_only_if_told(shell, monkeypatch):
    def interrupted(*arguments):
        yield next(run for run in continue_run(*arguments) if run.num_samples)
        raise KeyboardInterrupt

    command = f"{FIT} {SMALL} {PRIORS}"
    with monkeypatch.context() as patch:
        patch.setattr(driver, "continue_run", interrupted)
        status, out, err = shell(command)
    assert status == 130 and "R0" in out and "Run the same command" in err and list(files()) == ["checkpoint.nc"]
    assert "another --seed" in shell(f"{command} --seed 1")[2]

    status, out, err = shell(f"{command} --forecast 3")
    assert status == 3 * ("cannot be trusted" in err) and out.strip() == repr(shared_fit())
    assert "Prior of mu: Gamma(5, 10)\n" in err
    assert_same_draws(bda.load("results/fit.nc"), shared_fit())
    np.testing.assert_allclose(pd.read_csv("results/summary.csv")["median"], shared_fit().summary()["median"])
    np.testing.assert_allclose(pd.read_csv("results/forecast.csv")["time"], [5.7, 6.5, 7.3])
    before = files()
    assert sum(content.startswith(b"\x89PNG") for content in before.values()) == 5 and len(before) == 8

    status, _, err = shell(command)
    assert status == 1 and "--overwrite" in err and files() == before
    status, _, err = shell(f"{command} --samples 400")
    assert status == 1 and "give --forecast again" in err and files() == before
    monkeypatch.setattr(folder, "_PLOTS", {})
    status, _, err = shell(f"{command} --overwrite --samples 20")
    assert status == 3 and "Warning: The draws cannot be trusted yet" in err
    assert sorted(files()) == ["fit.nc", "summary.csv"]


@pytest.mark.float32
def test_the_advice_to_draw_more_extends_the_fit_until_the_status_is_0(shell, monkeypatch):
    monkeypatch.setattr(folder, "_PLOTS", {})
    command = f"{FIT} {SMALL} {PRIORS}"
    status, _, err = shell(f"{command} --samples 100")
    short, before = bda.load("results/fit.nc"), files()
    assert status == 3 and sorted(before) == ["fit.nc", "summary.csv"]
    advice = re.search(r"--samples \d+", err)[0]

    refused = shell(f"{command} {advice} --seed 1")
    assert refused[0] == 1 and "another --seed" in refused[2] and files() == before
    monkeypatch.setattr(fitting, "started", lambda *_: pytest.fail("It started afresh."))
    shell(f"{command} --samples 120 --overwrite")
    np.testing.assert_array_equal(bda.load("results/fit.nc").samples["mu"][:, :100], short.samples["mu"])
    status, _, err = shell(f"{command} --samples 2000")
    assert status == 0 and "Going on" in err and "Warning" not in err and sorted(files()) == sorted(before)
    assert pd.read_csv("results/summary.csv").ess.min() > 400


def test_a_second_command_is_kept_out_of_the_folder(shell, monkeypatch):
    def run_another(*_, **__):
        status, _, err = shell(FIT)
        assert status == 1 and "Another job is writing" in err and "another --out" in err
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "fit", run_another)
    assert shell(FIT)[0] == 130 and not files()


@pytest.mark.parametrize("heading", ["new_cases", "cases", "Neuinfektionen", "新規陽性者数", "in_bed"])
def test_the_kind_of_the_counts_is_never_guessed(heading, shell, posed):
    pathlib.Path("cases.csv").write_text(f"day,{heading}\n1,1\n2,3\n3,2\n", encoding="utf-8")
    status, _, err = shell(FIT)
    assert status == 2 and "--incidence" in err and "--prevalence" in err and not posed
    assert not pathlib.Path("results").exists()
    for flag, counted in {"--incidence": bda.Incidence("S", "I"), "--prevalence": bda.Prevalence("I")}.items():
        shell(f"{FIT} {flag}")
        assert posed[-2].emissions["cases"].of == counted


def test_a_simulated_file_says_that_it_is_of_prevalence(shell, posed):
    shell(f"{SIMULATE} --every 7 --reports 5 --out new.csv")
    shell("fit new.csv --model seir --population 500 --out results")
    assert posed[0].emissions["cases"].of == bda.Prevalence("I")


def test_priors_left_out_are_the_defaults_and_are_printed(shell, posed):
    err = shell(f"{FIT} --emission negative-binomial --initial I=2 --prior rho=1")[2]
    model, data = posed
    assert model.initial == {"S": 8, "I": 2} and isinstance(model.emissions["cases"], bda.NegativeBinomial)
    assert f"Prior of mu: {describe_prior(bda.default_priors('sir', 10, data)['mu'])} (default)\n" in err
    assert "Prior of rho: fixed at 1\n" in err and "Prior of phi" in err


def test_simulate_writes_what_fit_reads(shell, posed):
    command = f"{SIMULATE} --incidence --every 7 --reports 5 --start 2020-03-01"
    assert shell(f"{command} --out new.csv")[0] == 0
    assert (
        shell(command)[1].encode() == pathlib.Path("new.csv").read_bytes() != shell(f"{command} --seed 1")[1].encode()
    )
    assert "--overwrite" in shell(f"{command} --out new.csv")[2]
    err = shell("fit new.csv --model seir --population 500 --out results")[2]
    model, data = posed
    assert "the cases since 2020-03-01" in err and data.describe_time(data.times[-1]) == "2020-04-05"
    assert model.emissions["cases"].of == bda.Incidence("E", "I") and 300 < data.counts["cases"].sum() <= 490


def test_running_totals_are_incidence_and_warnings_take_one_line(shell, posed):
    pathlib.Path("cases.csv").write_text("date;total\n03/04/2020;1\n04/04/2020;3\n05/04/2020;7\n")
    err = shell(f"{FIT} --cumulative --dayfirst")[2]
    model, data = posed
    np.testing.assert_array_equal(data.counts["cases"], [np.nan, 2, 4])
    assert model.emissions["cases"].of == bda.Incidence("S", "I")
    assert err.startswith("Warning: ") and "give --start" in err.splitlines()[0]


@pytest.mark.parametrize(
    ("command", "content", "words"),
    [
        (FIT, "date,n\n03/04/2020,1\n04/04/2020,2\n", "--dayfirst if"),
        (FIT, "day,time=,b\n1,1,2\n2,2,3\n", "'time='"),
        (FIT, "day,a,b\n1,1,2\n2,2,3\n", "with --counts."),
        (FIT, "day,n\n1,3.4\n2,2\n", "3.4"),
        (f"{FIT} --prevalence --incidence", None, "Leave it or --prevalence out"),
        (f"{FIT} --sheet x", None, "no sheet 'x'"),
        (FIT.replace("cases", "absent"), None, "does not exist"),
        (FIT.replace("sir", "sier"), None, "'seir'"),
        (FIT.replace("--model sir", ""), None, "Missing option '--model'"),
        (FIT.replace("10", "100000000000"), None, "the limit is 10,000,000,000"),
        (FIT.replace("10", "2"), None, "only 2 subjects"),
        (FIT.replace("results", "cases.csv/results"), None, "cases.csv"),
        (f"{FIT} --prior 'muu=Gamma(1,2)'", None, "Did you mean 'mu'"),
        (f"{FIT} --prior 'mu=Gama(1,2)'", None, "Did you mean 'Gamma'"),
        (f"{FIT} --prior 'mu=Gamma(1,2,3)'", None, "Gamma(concentration, rate)"),
        (f"{FIT} --prior 'mu=Gamma(-1,2)'", None, "Make it positive"),
        (f"{FIT} --prior 'rho=Gamma(1,2)'", None, "such as Beta"),
        (f"{FIT} --prior mu=1 --prior mu=2", None, "twice"),
        (f"{FIT} --prior mu", None, "Write it like"),
        (f"{FIT} --initial I=1.5", None, "whole number"),
        (f"{FIT} --initial I=11", None, "adds up to 11"),
        ("simulate --model sir --population 9 --param mu=1", None, "no value for 'beta'"),
        (f"{SIMULATE} --param rho=2", None, "between 0 and 1"),
    ],
)
def test_an_error_takes_one_line(command, content, words, shell):
    if content:
        pathlib.Path("cases.csv").write_text(content)
    status, out, err = shell(command)
    *notes, last = err.splitlines()
    assert status in (1, 2) and not out and last.startswith("Error: ") and words in last
    assert all(note.startswith(("Read ", "Prior of ")) for note in notes)
    assert not pathlib.Path("results").exists()


@pytest.mark.parametrize(
    ("text", "described"),
    [
        (" gamma(1, rate=2)", "Gamma(1, 2)"),
        ("LogNormal(-1/2, 1e-1)", "LogNormal(-0.5, 0.1)"),
        ("Dirichlet([900, 3, 9])", "Dirichlet([900, 3, 9])"),
        ("TruncatedNormal(1, 2, low=0)", "TruncatedNormal(1, 2, low=0)"),
        ("0.5", "fixed at 0.5"),
    ],
)
def test_priors_are_parsed(text, described):
    assert describe_prior(parse_prior(text, "mu")) == described


@pytest.mark.parametrize(
    "text", ["open('made', 'w')", "Gamma(len('a'), 2)", "Gamma(2**3, 1)", "1/0", "1e999", "(", "x"]
)
def test_nothing_is_evaluated(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="Give a family and numbers"):
        parse_prior(text, "mu")
    assert not list(tmp_path.iterdir())


# It says when XLA begins on the first of the sampler's programs.
WATCHED = """
import signal
from jaxbda.cli.main import main
from jaxbda._backend import build

def announced(*arguments, compile=build._compile):
    print("compiling", flush=True)
    return compile(*arguments)

build._compile = announced
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="It sends a signal.")
@pytest.mark.parametrize("pause", [0.0, 0.3, 1.0, 2.0])
def test_ctrl_c_while_it_compiles_ends_it_at_once(pause, shell):
    command = [sys.executable, "-c", WATCHED, *shlex.split(FIT)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"JAXBDA_CACHE": ""}, **pipes) as job:
        assert job.stdout.readline() == "compiling\n"
        time.sleep(pause)
        job.send_signal(signal.SIGINT)
        assert job.communicate()[1].endswith("Interrupted.\n")
    assert job.returncode == 130


def test_a_weekly_r_takes_the_place_of_beta(shell, posed):
    pd.DataFrame({"day": np.arange(0, 30, 3), "prevalence": np.ones(10, int)}).to_csv("cases.csv", index=False)
    shell(f"{FIT} --weekly-step 0.3 --prior 'R_start=Gamma(4,2)'")
    priors = posed[0].priors
    assert "beta" not in priors and describe_prior(priors["R_start"]) == "Gamma(4, 2)"
    assert describe_prior(priors["drift"]) == "RandomWalk(0.3, 7)"


def test_each_stay_takes_a_shape_or_a_prior_for_one(shell, posed):
    shell(f"{FIT.replace('sir', 'seir')} --shape 'E=2.5,I=Uniform(1, 4)'")
    assert [transition.shape for transition in posed[0].transitions] == [1, 2.5, "shape_I"]
    assert describe_prior(posed[0].priors["shape_I"]) == "Uniform(1, 4)"


@pytest.mark.slow
def test_a_weekly_r_is_written(shell):
    assert shell(f"{SIMULATE} --reports 21 --start 2021-03-01 --incidence --out cases.csv --overwrite")[0] == 0
    assert shell(
        "fit cases.csv --model seir --population 500 --incidence --initial I=10 --weekly-r --forecast 3 "
        "--out results " + SMALL
    )[0] in (0, 3)
    table = pd.read_csv("results/weekly_r.csv")
    assert len(table) == 3 and (table.effective_R_median <= table.R_median).all() and table.R_median[0] > 1
    fit = bda.load("results/fit.nc")
    assert fit.forecast(jax.random.key(0), ["2021-04-05"]).samples["drift"].shape[2] == 5
    assert fit.extend(5).reproduction_number(by_period=True).shape[1:] == (len(fit.samples["mu"][0]) + 5, 3)


MORNING = (
    "fit list.csv --time onset --reported received --model sir --population 200000 --out results --start 2024-01-01"
)


def test_dates_of_report_ask_for_a_changing_r_and_noisy_reports(shell, posed):
    line_list(np.random.default_rng(0), np.full(20, 30)).to_csv("list.csv", index=False)
    assert "dates of report in 'received'" in shell(f"{MORNING} --as-of 2024-01-06")[2]
    model, data = posed
    assert "drift" in model.priors and isinstance(model.emissions["cases"], bda.NegativeBinomial)
    assert data.as_of == pd.Timestamp("2024-01-06")


@pytest.mark.slow
def test_a_morning_goes_on_from_the_one_before_and_keeps_its_results(shell):
    line_list(np.random.default_rng(0), np.round(40 * 1.03 ** np.arange(50))).to_csv("list.csv", index=False)
    command = f"{MORNING} --prior mu=0.2 --prior rho=0.4 --as-of"
    assert shell(f"{command} 2024-02-10")[0] == 0
    yesterday = files()
    status, _, said = shell(f"{command} 2024-02-11")
    assert status == 0 and "Going on from the fit as of 2024-02-10" in said and "R now is 1." in said
    assert {path.name: path.read_bytes() for path in pathlib.Path("results/earlier/2024-02-10").iterdir()} == yesterday
    r_now, nowcast, ahead = (pd.read_csv(f"results/{name}.csv").iloc[-1] for name in ("r_now", "nowcast", "forecast"))
    assert r_now.lower_95 < 1.15 < r_now.upper_95 and nowcast.lower_95 < 40 * 1.03**40 < nowcast.upper_95
    assert (r_now.date, nowcast.date, ahead.date) == ("2024-02-11", "2024-02-11", "2024-02-25")
    for other in ("2024-02-09", "2024-02-12 --weekly-step 0.3"):
        assert "already has" in shell(f"{command} {other}")[2]
