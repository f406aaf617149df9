"""The optimal policy. Under limits it is the solution of a linear program over the rates at which options are taken."""

import numpy as np
from scipy import sparse

from spectrum_baselines.core.mixtures import Play, UnkeptError, best_mixture
from spectrum_baselines.core.solvers import UnsolvedError, linear_program
from spectrum_baselines.hotspot.model import Model, Outcome
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.hotspot.market import HotSpot

_MOST_STATES_WHOLE = 300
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
    """As `whole_program`, by mixing deterministic policies, which is far faster beyond a few hundred states."""

    def play(policy: Floats) -> Play:
        shares, flows = model.flows(policy)
        return Play(policy > 0, np.append(shares @ model.fees - flows @ model.refunds, flows @ costs))

    def best_at(worth: float, multipliers: Floats, guess: Array) -> Play:
        charges = worth * model.refunds + costs @ multipliers
        return play(model.best_policy(worth * model.fees, charges, guess.astype(float)))

    units = np.append(_stake(model), np.ones(costs.shape[1]))
    try:
        plays, weights, multipliers = best_mixture(best_at, play(start), lambda plays: units, _NEGLIGIBLE)
    except UnkeptError:
        raise UnmetLimitsError.of(model.market) from None
    return weights @ np.array([model.flows(one.actions.astype(float))[1] for one in plays]), multipliers


def _stake(model: Model) -> float:
    """The size of a profit, so that tolerances do not depend on the unit of money."""
    market = model.market
    offered = market.arrival_rates @ (market.fees / market.per_class("service_rates"))
    return min(float(offered), float(model.fees.max())) or 1.0
