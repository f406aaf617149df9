"""Every solver stops at its limit, and says so rather than hand back an unfinished answer."""

import subprocess
import sys

import numpy as np
import pytest

from spectrum_baselines.core import iteration, solvers
from spectrum_baselines.core.solvers import InfeasibleError, UnsolvedError
from spectrum_baselines.database_admission.static import best_static
from spectrum_baselines.duopoly import best_response
from spectrum_baselines.hotspot import heuristics
from spectrum_baselines.hotspot.model import Model
from spectrum_baselines.hotspot.optimal import optimum
from spectrum_baselines.hotspot.planning import best_prices
from spectrum_baselines.hotspot.printed import printed_optimum
from spectrum_baselines.multicast import best_rates
from spectrum_baselines.spot_pricing import optimal, profit_region
from spectrum_baselines.tiered_pricing.concave import concave_prices
from spectrum_baselines.tiered_pricing.menu import threshold
from spectrum_experiments.tasks.scenario import resolve


def market(task, **arguments):
    return resolve(task, arguments).market


def test_a_program_on_which_the_simplex_method_cycles_ends():
    """In a process of its own, since a hang in compiled code cannot be interrupted."""
    code = """
from spectrum_experiments import solve
rates = dict(max_arrival_rates=[1e-8, 8e-6], service_rates=[0.05, 0.01], mean_idle=8e-7, mean_busy=0.07)
solve("hotspot-small", arguments=rates | dict(max_blocking=0.6, max_dropping=0.3))
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=100, check=False)
    assert "max_blocking=0.6 with max_dropping=0.3 cannot be met by any policy" in ended.stderr


@pytest.mark.parametrize(
    ("module", "limit", "call"),
    [
        (solvers, "MAX_PIVOTS", lambda: best_rates(market("multicast-lossy"))),
        (solvers, "MAX_PIVOTS", lambda: optimum(market("hotspot-qos"))),
        (solvers, "MAX_PIVOTS", lambda: printed_optimum(market("hotspot-small", max_dropping=0.1))),
        (solvers, "MAX_ROOT_ROUNDS", lambda: profit_region(market("spot-light"))),
        (solvers, "MAX_ROOT_ROUNDS", lambda: threshold(0.1, 0.2)),
        (solvers, "MAX_ROOT_ROUNDS", lambda: concave_prices(lambda s: np.array([4, 1]) / (1 + s), [2, 3], 5)),
        (solvers, "MAX_EVALUATIONS", lambda: best_static(market("admission"))),
        (solvers, "MAX_EVALUATIONS", lambda: best_prices(market("hotspot-small"))),
        (iteration, "MAX_ROUNDS", lambda: optimal.optimal_prices(market("spot-light"))),
        (iteration, "MAX_ROUNDS", lambda: optimum(market("hotspot"))),
        (iteration, "MAX_ROUNDS", lambda: best_response(market("duopoly"))),
        (heuristics, "_MAX_ROUNDS", lambda: heuristics.best_reserves(Model(market("hotspot", reimbursement=10)))),
    ],
)
def test_a_solver_that_reaches_its_limit_refuses(module, limit, call, monkeypatch):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(UnsolvedError, match="was not solved") as refusal:
        call()
    assert not isinstance(refusal.value, InfeasibleError)


def test_policy_iteration_that_goes_in_a_circle_is_refused_at_once():
    evaluated = []
    with pytest.raises(UnsolvedError, match="in a circle"):
        iteration.iterate_policy("the plan", np.zeros(1), evaluated.append, lambda values, policy: 1 - policy)
    assert len(evaluated) <= 3


def test_a_program_has_a_time_limit_too(monkeypatch):
    monkeypatch.setattr(solvers, "MAX_SECONDS", 0.0)
    with pytest.raises(UnsolvedError, match="Time limit"):
        printed_optimum(market("hotspot-small", max_dropping=0.1))


def test_infeasible_programs_and_missing_roots_are_named():
    with pytest.raises(InfeasibleError, match="the plan was not solved"):
        solvers.linear_program("the plan", [1.0], A_ub=[[1.0]], b_ub=[-1.0])
    with pytest.raises(UnsolvedError) as unread:  # This one is feasible, but its entry is too large for HiGHS.
        solvers.linear_program("the plan", [1.0], A_ub=[[1e16]], b_ub=[1.0])
    assert not isinstance(unread.value, InfeasibleError)
    with pytest.raises(UnsolvedError, match="no root between 0 and 1"):
        solvers.root("the level", lambda x: np.nan, 0, 1)
