"""Section 3.7 of the thesis: Figures 3.5 to 3.8 and what the text says of them."""

from typing import Any

import numpy as np

from spectrum_baselines.cmvno import upper_bound
from spectrum_baselines.cmvno.bound import EPISODE_SLOTS
from spectrum_baselines.cmvno.exhaustive import selection_values
from spectrum_baselines.cmvno.suite import CMVNOSuite, collision_ratios
from spectrum_envs.cmvno.market import CMVNO
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.rollout import Rollout, Run
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_experiments.reproductions.findings import Claim, Figure, Findings, statement, unprinted

PAPER = 'Li, "Pricing Communication Networks: Optimality and Incentives", chapter 3'

_SOFT = CMVNO(enforce_collisions=False, actions="full")
_ENFORCED = CMVNO(actions="full")
_SLOTS_BY_V = {5: 200_000, 10: 200_000, 50: 1_000_000, 100: 1_000_000, 200: 1_000_000}
_IDLE_PROBABILITIES = (0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0)
_FIXED = ("pmc-technology-0", "pmc-technology-1", "pmc-technology-2")
_SWEEP_LANES, _SWEEP_SLOTS = 4, 5_000


def reproduce() -> Findings:
    parts = [_episodes(), _long_runs(), _technologies(), _two_queues(), _selection()]
    return Findings([claim for part in parts for claim in part.claims], [f for part in parts for f in part.figures])


def _start(market: CMVNO, agent: str, lanes: int = 1, **options: Any) -> Rollout:
    return Rollout(market, CMVNOSuite(market).agent(agent, options), lane_seeds(0, Purpose.EVALUATION, lanes))


def _mean(runs: list[Run], key: str | None = None) -> float:
    """The profit, or an `info` total, per slot."""
    return sum((run.info[key] if key else run.reward).sum() for run in runs) / sum(run.steps.sum() for run in runs)


def _worst(run: Run) -> float:
    return float(collision_ratios(_SOFT, run).max(axis=1).mean())


def _summary(runs: list[Run]) -> str:
    return f"profit {_mean(runs):.1f}, queue {_mean(runs, 'backlog'):.0f}, worst channel {_worst(runs[-1]):.2f} x limit"


def _episodes() -> Findings:
    bound = upper_bound(_ENFORCED)
    note = "The thesis gives no lease prices; ours are uniform on 0.5, 1 and 1.5."
    claims = [unprinted("Upper bound on profit per slot", f"{bound.value:.2f} ± {bound.error:.2f}", note)]
    for market, agent, limits in ((_SOFT, "pmc", "soft"), (_ENFORCED, "pmc", "enforced"), (_ENFORCED, "pmc-paced", "")):
        run = _start(market, agent, 8).play(EPISODE_SLOTS)
        note = "It passes the bound by breaking the limits." if run.values.mean() > bound.value else ""
        claims.append(unprinted(f"{agent}, 10,000 slots, {limits or 'enforced'} limits", _summary([run]), note))
    return Findings(claims, [])


def _long_runs() -> Findings:
    runs = {}
    for V, length in _SLOTS_BY_V.items():
        rollout = _start(_SOFT, "pmc", V=V)
        runs[V] = [rollout.play(length // 100) for _ in range(100)]
    vs = list(runs)
    queues, profits = [_mean(runs[V], "backlog") for V in vs], [_mean(runs[V]) for V in vs]
    peaks = [float(runs[V][-1].state.peak_backlog[0]) for V in vs]
    ceilings = [V * _SOFT.top_price + _SOFT.max_users * _SOFT.max_file for V in vs]
    fit, bound = np.corrcoef(vs, queues)[0, 1] ** 2, upper_bound(_SOFT).value
    early, late = _worst(runs[100][0]), _worst(runs[100][-1])
    claims = [unprinted(f"pmc, V = {V}, {_SLOTS_BY_V[V]:,} slots, soft limits", _summary(runs[V])) for V in vs]
    claims += [
        statement(
            "Fig. 3.5: collisions at V = 100",
            "within the limits as time grows",
            f"worst channel {early:.1f} x limit after 10,000 slots, {late:.1f} x after 1,000,000",
            late <= 1.05,
            "The excess is the virtual queue over the time, so it does vanish, but over many millions of slots.",
        ),
        statement(
            "Fig. 3.6a: mean queue",
            "linear in V",
            f"slope {np.polyfit(vs, queues, 1)[0]:.2f}, R² {fit:.4f}",
            fit > 0.99,
        ),
        statement(
            "Theorem 3.1: longest queue",
            "at most V q_max + A_max",
            ", ".join(f"{peak:.0f} of {ceiling:.0f}" for peak, ceiling in zip(peaks, ceilings, strict=True)),
            all(peak <= ceiling for peak, ceiling in zip(peaks, ceilings, strict=True)),
            "For V = 5, 10, 50, 100 and 200.",
        ),
        statement(
            "Fig. 3.6b: profit",
            "close to the maximum from V = 100",
            f"{profits[-2] / bound:.3f} of the bound at V = 100, {profits[-1] / bound:.3f} at 200",
            profits[-2] > 0.97 * bound and profits[-1] < 1.02 * profits[-2],
        ),
    ]
    slots = [float(run.state.slot[0]) for run in runs[100]]
    ratios = np.array([collision_ratios(_SOFT, run)[0] for run in runs[100]])
    by_limit = {
        f"channels with limit {limit:g}": (slots, ratios[:, _SOFT.limits == limit].mean(axis=1).tolist())
        for limit in np.unique(_SOFT.limits)
    } | {"the limit": (slots, [1.0] * len(slots))}
    by_v = {"mean": (vs, queues), "longest": (vs, peaks), "Theorem 3.1's bound": (vs, ceilings)}
    earned = {"pmc": (vs, profits), "upper bound": (vs, [bound] * len(vs))}
    figures = [
        Figure("fig3-5", "PMC's collisions, V = 100", "slots", "collisions per slot / limit", by_limit, log_x=True),
        Figure("fig3-6a", "PMC's queue", "V", "packets", by_v),
        Figure("fig3-6b", "PMC's profit", "V", "profit per slot", earned),
    ]
    return Findings(claims, figures)


def _sweep(market: CMVNO, agents: tuple[str, ...]) -> dict[str, Floats]:
    """Each agent's profit, by idle probability and lane."""
    markets = [market.replace(idle_probability=idle) for idle in _IDLE_PROBABILITIES]
    return {a: np.array([_start(m, a, _SWEEP_LANES).play(_SWEEP_SLOTS).values for m in markets]) for a in agents}


def _adaptive(profits: dict[str, Floats], agent: str, limits: str, note: str) -> Claim:
    leads = np.array([profits[agent] - profits[fixed] for fixed in _FIXED])
    means, errors = leads.mean(axis=2), leads.std(axis=2, ddof=1) / _SWEEP_LANES**0.5
    technology, idle = np.unravel_index(means.argmin(), means.shape)
    return statement(
        f"Fig. 3.7: {agent} against each fixed technology, {limits} limits",
        "adaptive is best at every idle probability",
        f"least lead {means.min():+.2f} ± {errors[technology, idle]:.2f}, "
        f"over technology {technology} at {_IDLE_PROBABILITIES[idle]:g}",
        bool((means >= -4 * errors - 1e-3 * profits[agent].mean()).all()),
        f"Ties are within four standard errors plus 0.1% of profit. {note}".strip(),
    )


def _technologies() -> Findings:
    soft, enforced = _sweep(_SOFT, ("pmc", *_FIXED)), _sweep(_ENFORCED, ("pmc", *_FIXED, "pmc-paced"))
    rare = [profits[1].mean() for profits in soft.values()]
    always = [soft[fixed][-1].mean() for fixed in _FIXED]
    claims = [
        _adaptive(soft, "pmc", "soft", "This is the thesis's setting; runs this short break the limits."),
        _adaptive(enforced, "pmc", "enforced", "PMC spends its allowance on cheap, error-prone sensing."),
        _adaptive(enforced, "pmc-paced", "enforced", ""),
        statement(
            "Fig. 3.7: idle probability 0.2",
            "all strategies earn alike",
            f"{min(rare):.2f} to {max(rare):.2f}",
            max(rare) < 1.01 * min(rare),
        ),
        statement(
            "Fig. 3.7: idle probability 1",
            "cost 0 is best and cost 0.5 worst",
            "costs 0, 0.1, 0.5 earn " + ", ".join(f"{profit:.1f}" for profit in always),
            always[0] > always[1] > always[2],
            "The free technology's false alarms throw away half of the idle channels.",
        ),
    ]
    figures = [
        Figure(
            name,
            f"Sensing technologies, {limits} limits, {_SWEEP_SLOTS:,} slots",
            "idle probability",
            "profit per slot",
            {agent: (_IDLE_PROBABILITIES, values.mean(axis=1).tolist()) for agent, values in profits.items()},
        )
        for name, limits, profits in (("fig3-7", "soft", soft), ("fig3-7-enforced", "enforced", enforced))
    ]
    return Findings(claims, figures)


def _two_queues() -> Findings:
    market = _SOFT.replace(queues=2)
    rollout = _start(market, "m-pmc", 4)
    runs = [rollout.play(500) for _ in range(40)]
    by_rate = _start(market, "m-pmc", 4, assignment="weighted-rate").play(20_000)
    rates, revenues = ([_mean(runs, f"{key}_{queue}") for queue in (0, 1)] for key in ("delivered", "revenue"))
    claims = [
        statement(
            "Fig. 3.8a: rates of the far and the near queue",
            "the near queue's is higher",
            f"{rates[0]:.2f} and {rates[1]:.2f}",
            rates[1] > 1.01 * rates[0],
            "Only a little: Algorithm 7 serves the longer queue, which evens out queues, prices and so rates.",
        ),
        statement(
            "Fig. 3.8b: revenues of the two queues",
            "almost the same",
            f"{revenues[0]:.2f} and {revenues[1]:.2f}",
            abs(revenues[1] / revenues[0] - 1) < 0.03,
        ),
        statement(
            "Property 3.1: giving channels to the longest queue",
            "solves (3.48)",
            f"profit {_mean(runs):.1f}, against {_mean([by_rate]):.1f} by (3.48) itself",
            _mean(runs) > 0.99 * _mean([by_rate]),
            "(3.48) weighs a queue's length by the rate that it would get, so a shorter queue with a better gain can "
            "win. By it the rates are {:.2f} and {:.2f}, and the revenues {:.2f} and {:.2f}.".format(
                *(_mean([by_rate], f"{key}_{queue}") for key in ("delivered", "revenue") for queue in (0, 1))
            ),
        ),
    ]
    slots = [float(run.state.slot[0]) for run in runs]
    figures = [
        Figure(
            name,
            f"M-PMC's mean {what} so far",
            "slots",
            f"{what} per slot",
            {
                f"Rayleigh parameter {scale:g}": (slots, [_mean(runs[: n + 1], f"{key}_{queue}") for n in range(40)])
                for queue, scale in enumerate(market.scales)
            },
        )
        for name, what, key in (("fig3-8a", "rate", "delivered"), ("fig3-8b", "revenue", "revenue"))
    ]
    return Findings(claims, figures)


def _selection() -> Findings:
    gaps = {}
    activities: dict[str, dict[str, Any]] = {
        "i.i.d.": {},
        "Markov": {"persistence": 0.7},
        "unequal": {"idle_probability": [0.3, 0.45, 0.6, 0.75, 0.9]},
    }
    for activity, arguments in activities.items():
        market = _SOFT.replace(sensing_channels=5, leasing_channels=3, **arguments)
        chosen, best = selection_values(market, 100, 1000, 0)
        missed = (best - chosen > 1e-5).mean()
        gaps[activity] = missed, f"best in {1 - missed:.1%} of slots, {1 - chosen.sum() / best.sum():.3%} of value lost"
    claims = [
        statement(
            "Proposition 3.1: threshold search against all subsets of 8 channels",
            "optimal",
            gaps["i.i.d."][1],
            gaps["i.i.d."][0] == 0,
        ),
        unprinted("The same with Markov activity and three thresholds", gaps["Markov"][1]),
        unprinted("The same with idle probabilities from 0.3 to 0.9 by channel", gaps["unequal"][1]),
    ]
    return Findings(claims, [])
