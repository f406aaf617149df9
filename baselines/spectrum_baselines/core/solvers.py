"""SciPy's solvers, each with a limit on its work and a check of how it ended."""

from collections.abc import Callable
from typing import Any

from scipy import optimize

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import NoSolverError, TooLargeError

MAX_PIVOTS = 200_000
MAX_SECONDS = 120.0
MAX_ROOT_ROUNDS = 500
MAX_EVALUATIONS = 1000
"""For each variable of a local search."""


class UnsolvedError(TooLargeError):
    """A solver reached its limit or broke down. The market can still be simulated."""

    @classmethod
    def of(cls, what: str, how: str) -> "UnsolvedError":
        return cls(f"{what} was not solved ({how.rstrip('.')}): use rates and amounts of money of more like size")


class NoReferenceError(UnsolvedError, NoSolverError):
    """No solver takes this form of the market, for a reason that the user is told. Its baselines still have values."""


class InfeasibleError(UnsolvedError):
    """No point meets a program's constraints."""


class UnboundedError(UnsolvedError):
    """A program's objective can be improved without end."""


def linear_program(
    what: str, costs: Any, tolerance: float = 1e-7, rounds: int = MAX_PIVOTS, method: str = "highs", **constraints: Any
) -> Any:
    """`linprog`'s optimal result. The limit on `rounds` acts alike on any machine; that on time is a last resort."""
    options = {
        "primal_feasibility_tolerance": tolerance,
        "dual_feasibility_tolerance": tolerance,
        "maxiter": min(rounds, MAX_PIVOTS),
        "time_limit": MAX_SECONDS,
    }
    result = optimize.linprog(costs, method=method, options=options, **constraints)
    if not result.success:
        # SciPy's status is the same for an infeasible program as for one that HiGHS refuses to read.
        kinds = {"The problem is infeasible": InfeasibleError, "The problem is unbounded": UnboundedError}
        raise kinds.get(result.message.partition(".")[0], UnsolvedError).of(what, result.message)
    return result


def root(what: str, function: Callable[[float], float], low: float, high: float, tolerance: float = 2e-12) -> float:
    """Where `function`, whose sign differs at `low` and `high`, is 0."""
    if not function(low) * function(high) <= 0:
        raise UnsolvedError.of(what, f"no root between {low:g} and {high:g}")
    found, result = optimize.brentq(
        function, low, high, xtol=tolerance, maxiter=MAX_ROOT_ROUNDS, full_output=True, disp=False
    )
    if not result.converged:
        raise UnsolvedError.of(what, f"no root after {MAX_ROOT_ROUNDS} rounds")
    return float(found)


def local_minimum(what: str, function: Callable[[Floats], float], simplex: Floats, xatol: float, fatol: float) -> Any:
    """Nelder and Mead's converged result, from the corners of `simplex`."""
    options = {"initial_simplex": simplex, "xatol": xatol, "fatol": fatol, "maxfev": MAX_EVALUATIONS * len(simplex[0])}
    result = optimize.minimize(function, simplex[0], method="Nelder-Mead", options=options)
    if not result.success:
        raise UnsolvedError.of(what, result.message)
    return result
