"""The optimal policy. Under limits it is the solution of a linear program over the rates at which options are taken."""

from typing import Any

import numpy as np
from scipy import sparse

from spectrum_baselines.core.solvers import UnsolvedError, linear_program
from spectrum_baselines.hotspot.model import Model, Outcome
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, TooLargeError, shown
from spectrum_envs.hotspot.market import HotSpot

_MOST_STATES_WHOLE = 300
_MAX_COLUMNS = 1000
_LEEWAY = 1e-7
_NEGLIGIBLE = 1e-10
_PIVOTS_PER_ROW = 20


class UnmetLimitsError(SpectrumError):
    """No policy keeps within the limits."""

    @classmethod
    def of(cls, market: HotSpot) -> "UnmetLimitsError":
        arguments = market.to_json()
        names = [name for name in ("max_blocking", "max_dropping") if arguments[name] is not None]
        limits = " with ".join(f"{name}={shown(arguments[name])}" for name in names)
        return cls(f"{limits} cannot be met by any policy: loosen the limits, or lease more channels")


def optimum(market: HotSpot) -> Outcome:
    """The best profit within the market's limits, and the blocking and dropping that come with it."""
    model = Model(market)
    return model.outcome(optimal_policy(model))


def optimal_policy(model: Model) -> Floats:
    """A binding limit makes it random at some points. Where it never goes, it is best at the limits' prices."""
    return _solve(model)[0]


def policy_and_multipliers(model: Model) -> tuple[Floats, Floats]:
    """`optimal_policy`, and the price of each column of `step_costs`."""
    (policy, found), rates = _solve(model), _usual_rates(model)
    multipliers = np.zeros(len(rates))
    multipliers[rates > 0] = found / rates[rates > 0]
    return policy, multipliers


def _solve(model: Model) -> tuple[Floats, Floats]:
    free, costs = model.best_policy(model.fees, model.refunds), limit_costs(model)
    if not costs.size or (model.flows(free)[1] @ costs <= 0).all():
        return free, np.zeros(costs.shape[1])
    if len(model.states) <= _MOST_STATES_WHOLE and (solution := whole_program(model, costs)):
        policy = _follow(model, *solution, costs)
        # HiGHS's tolerances can hide a class that hardly ever arrives.
        if model.outcome(policy).excess(model.market) <= _LEEWAY:
            return policy, solution[1]
    solution = decomposed_program(model, costs, free)
    return _follow(model, *solution, costs), solution[1]


def _follow(model: Model, flows: Floats, multipliers: Floats, costs: Floats) -> Floats:
    """The policy that takes each option in proportion to its flow."""
    priced = model.best_policy(model.fees, model.refunds + costs @ multipliers)
    flows = np.maximum(flows, 0.0)
    inflows = model.totals(flows)
    visited = inflows > 1e-12 * model.triggers.sum(axis=0)
    policy = np.divide(flows, inflows[model.option_points], out=priced, where=visited[model.option_points])
    # A dropping limit can shut a class out. Rounding error must not let a few in, who would break it.
    shut = (flows @ model.admitted < 1e-6 * model.admission_scales) & (model.market.per_class("max_dropping") < 1)
    return np.where((model.admitted | model.blocked) @ shut, model.blocked @ shut, policy)


def limit_costs(model: Model) -> Floats:
    """`step_costs` on a common scale, for the classes that ever arrive."""
    rates = _usual_rates(model)
    return model.step_costs[:, rates > 0] / rates[rates > 0]


def _usual_rates(model: Model) -> Floats:
    """For each limit, the order of the rate of the users that it is a share of."""
    return np.append(model.market.arrival_rates, model.admission_scales)[model.limited]


def whole_program(model: Model, costs: Floats) -> tuple[Floats, Floats] | None:
    """The optimal flows and the limits' multipliers from one sparse program; None if HiGHS finds none.

    Its variables are the share of time in each state and the flow through each option. That is the paper's
    program with the choices at a state's events kept apart, which spares their product.
    """
    states, options = len(model.states), np.arange(len(model.actions))
    into, at = (
        sparse.csr_array((np.ones(len(options)), (rows, options))) for rows in (model.targets, model.option_points)
    )
    balance = [model.passive.T - sparse.diags_array(model.exit_rates), into]
    # The first balance equation follows from the others.
    equations = sparse.block_array([balance, [-model.triggers.T, at], [np.ones((1, states)), None]], format="csr")[1:]
    scale = _stake(model)
    try:
        result = linear_program(
            "the program of the limits",
            np.append(-model.fees, model.refunds) / scale,
            _NEGLIGIBLE,
            _PIVOTS_PER_ROW * sum(equations.shape),
            A_ub=np.pad(costs.T, ((0, 0), (states, 0))),
            b_ub=np.zeros(costs.shape[1]),
            A_eq=equations,
            b_eq=np.append(np.zeros(equations.shape[0] - 1), 1.0),
        )
    except UnsolvedError:
        return None
    return result.x[states:], -scale * result.ineqlin.marginals


def decomposed_program(model: Model, costs: Floats, start: Floats) -> tuple[Floats, Floats]:
    """As `whole_program`, by Dantzig-Wolfe decomposition, which is far faster beyond a few hundred states.

    HiGHS finds the best mix of the deterministic policies met so far, and policy iteration at that mix's
    multipliers finds the next one. Until the limits are met, only the worst violation counts.
    """
    scale, policies, rows = _stake(model), [], []

    def add(policy: Floats) -> None:
        shares, flows = model.flows(policy)
        policies.append(policy > 0)
        rows.append(np.append((shares @ model.fees - flows @ model.refunds) / scale, flows @ costs))

    add(start)
    policy, slack = start, None
    for _ in range(_MAX_COLUMNS):
        mix = _best_mix(np.array(rows), slack)
        if slack is None and mix.fun <= _NEGLIGIBLE:
            slack = max(mix.fun, 0.0)
            mix = _best_mix(np.array(rows), slack)
        worth, multipliers = float(slack is not None), -mix.ineqlin.marginals
        charges = worth * model.refunds + scale * costs @ multipliers
        policy = model.best_policy(worth * model.fees, charges, policy)
        add(policy)
        priced = np.array(rows) @ np.append(worth, -multipliers)
        if priced[-1] > priced[:-1].max() + _NEGLIGIBLE:
            continue
        if slack is None:
            raise UnmetLimitsError.of(model.market)
        used = np.flatnonzero(mix.x[:-1] > 0)
        return mix.x[used] @ np.array([model.flows(policies[i].astype(float))[1] for i in used]), scale * multipliers
    raise TooLargeError(f"the limits are not settled after {_MAX_COLUMNS} rounds: set limits on fewer classes")


def _best_mix(rows: Floats, slack: float | None) -> Any:
    """A row is a policy's profit and costs. The most profit with costs within `slack`, or else the least slack."""
    count, limits = len(rows), rows.shape[1] - 1
    return linear_program(
        "the mix of policies that meets the limits",
        np.append(np.zeros(count), 1.0) if slack is None else np.append(-rows[:, 0], 0.0),
        _NEGLIGIBLE,
        A_ub=np.column_stack([rows[:, 1:].T, -np.ones(limits)]),
        b_ub=np.zeros(limits),
        A_eq=[np.append(np.ones(count), 0.0)],
        b_eq=[1.0],
        bounds=[(0, None)] * count + [(0, slack)],
    )


def _stake(model: Model) -> float:
    """The size of a profit, so that tolerances do not depend on the unit of money."""
    market = model.market
    offered = market.arrival_rates @ (market.fees / market.per_class("service_rates"))
    return min(float(offered), float(model.fees.max())) or 1.0
