"""Figures 1, 3, 4 and 6 of the online-pricing paper, its claims, and posterior pricing beside them."""

from typing import Any

import numpy as np

from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.daily_pricing import AMTP
from spectrum_baselines.online_pricing import MTP, long_run_profit
from spectrum_baselines.online_pricing.schedule import Schedule
from spectrum_baselines.spot_pricing import best_threshold
from spectrum_baselines.spot_pricing.single_price import threshold_profits
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_envs.core.table import tabulate
from spectrum_envs.daily_pricing.market import DailyPricing
from spectrum_envs.daily_pricing.profiles import PERIODS
from spectrum_envs.online_pricing.market import OnlinePricing
from spectrum_envs.spot_pricing.demand import Linear
from spectrum_envs.spot_pricing.market import SpotPricing
from spectrum_experiments import evaluate
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.reports.plots import Figure
from spectrum_experiments.reproductions.findings import Claim, Findings, number, statement, unprinted
from spectrum_experiments.tasks.scenario import resolve

PAPER = (
    'Mutlu, Alanyali, Starobinski and Turhan, "Online Pricing of Secondary Spectrum Access with Unknown '
    'Demand Function"'
)

_RUNS, _WINDOWS = 300, 20
# The paper counts callers over real time, a Poisson count. A count over ticks nears that as the clock speeds up.
_FAST_CLOCK = 100
_OUTSIDE_THE_PRIOR = {
    "kinked": [[0, 12], [3, 11.5], [4, 3], [10, 0]],
    "stepped": [[0, 12], [3, 12], [3.001, 7], [6, 7], [6.001, 2], [9, 2], [9.001, 0], [10, 0]],
}


def reproduce() -> Findings:
    parts = [_two_maxima(), _exact_search(), _square_root(), _window_lengths()]
    parts += [_day("a", "daily-together", 2227, 2504), _day("b", "daily-opposed", 8722, 9096), _posterior()]
    return Findings([c for part in parts for c in part.claims], [f for part in parts for f in part.figures])


def _two_maxima() -> Findings:
    market = SpotPricing(primary_rate=12.5, penalty=120)
    prices = np.linspace(7.5, 8.6, 1101)
    profits = np.array([threshold_profits(market, prices, np.full(len(prices), top)) for top in range(1, 21)])
    best = profits.max(axis=0)
    peaks = 1 + np.flatnonzero((best[1:-1] > best[:-2]) & (best[1:-1] > best[2:]))
    claims = [number("Fig. 1: local maxima of the best threshold's profit", "2", len(peaks), 0)]
    for peak, price, threshold in zip(peaks, ("7.91", "8.21"), ("12", "13"), strict=False):
        claims += [
            number(f"Fig. 1: price of the maximum near {price}", price, prices[peak], note=f"profit {best[peak]:.5f}"),
            number(f"Fig. 1: threshold of the maximum near {price}", threshold, int(profits[:, peak].argmax()) + 1, 0),
        ]
    lines = {"best threshold": best, "threshold 12": profits[11], "threshold 13": profits[12]}
    curves = {name: (prices.tolist(), line.tolist()) for name, line in lines.items()}
    return Findings(claims, [Figure("fig1", "Two local maxima", "price", "profit per unit time", curves)])


def _exact_search() -> Findings:
    market = OnlinePricing(actions="continuous")
    price, threshold, windows = MTP(market, 1, 10_001).without_noise(SpotPricing().demand)
    best = best_threshold(SpotPricing())
    found = f"price {price:.3f}, threshold {threshold}; the best is {best.price:.3f}, {best.threshold}"
    holds = threshold == best.threshold and abs(price - best.price) <= 1e-3
    claims = [
        number("Windows that MTP takes for 10,001 prices", "20", windows, 0),
        statement("Theorem 4.4: where MTP ends with exact measurements", "a local optimum", found, holds),
    ]
    return Findings(claims, [])


def _search(kind: str, window: int) -> tuple[Floats, Floats]:
    """Per run and window, as shares of the optimum: the policy being tested, and the best so far after it."""
    market = OnlinePricing.parse({"demand": {"kind": kind}, "clock_rate": _FAST_CLOCK, "actions": "continuous"})
    agent, demand = MTP(market, window, 10_001), SpotPricing.parse({"demand": {"kind": kind}}).demand
    rollout = Rollout(market, agent, lane_seeds(0, Purpose.EVALUATION, _RUNS))
    tested, best = np.empty((2, _RUNS, _WINDOWS))
    for i in range(_WINDOWS):
        rollout.play(1)
        tested[:, i] = [long_run_profit(market, demand, agent.tested_prices(run)) for run in range(_RUNS)]
        rollout.play(window * market.clock - 1)
        best[:, i] = [long_run_profit(market, demand, agent.final_prices(run)) for run in range(_RUNS)]
    optimum = suite_for(market, 0).reference().value
    return tested / optimum, best / optimum


def _near(what: str, percent: int, shares: Floats) -> Claim:
    mean, error = shares.mean(), 1.96 * shares.std(ddof=1) / len(shares) ** 0.5
    return statement(what, f"within {percent}%", f"{mean:.3f} ± {error:.3f}", mean + error >= 1 - percent / 100)


def _square_root() -> Findings:
    tested, best = _search("power", 10)
    scenario = resolve("Spectrum/SpotPricing-v0", {"demand": {"kind": "power"}})
    spot = SpotPricing.parse(scenario.arguments)
    optimum = suite_for(spot).reference().value
    threshold, learned = best_threshold(spot).profit / optimum, _paper_q_learning(spot) / optimum
    # Iteration 5 is the seventh window: two come before the first iteration.
    claims = [
        _near("Fig. 3: MTP's best policy after 5 iterations, over the optimum", 5, best[:, 6]),
        _near("Fig. 3: the same, over the best threshold policy", 4, best[:, 6] / threshold),
        _near("Fig. 3: MTP's final policy, over the optimum", 5, best[:, -1]),
        number(
            "Fig. 3: Q-learning's policy after 9,500 iterations, over the optimum",
            "0.35",
            learned,
            0.05,
            "The paper gives no price grid. Ours has 41 prices and refusal, and an iteration is one caller.",
        ),
        statement(
            "Fig. 3: MTP against Q-learning",
            "much higher profit",
            f"{best[:, -1].mean():.3f} against {learned:.3f}",
            best[:, -1].mean() > 1.5 * learned,
        ),
    ]
    times = (10 * np.arange(1, _WINDOWS + 1)).tolist()
    lines = {
        "best threshold policy": (times, [threshold] * _WINDOWS),
        "MTP, price being tested": (times, tested.mean(axis=0).tolist()),
        "MTP, best so far": (times, best.mean(axis=0).tolist()),
        "Q-learning, final policy": (times, [learned] * _WINDOWS),
    }
    return Findings(claims, [Figure("fig3", "Square-root demand, window 10", "time", "share of the optimum", lines)])


def _paper_q_learning(market: SpotPricing) -> float:
    """Its mean exact profit, learned from the plain rewards of spot pricing as in the paper."""
    scenario, suite = resolve(market.env_id, market.to_json()), suite_for(market)
    agents = [fit(scenario, "q-learning-paper", {}, seed, silently).agent(market.layout) for seed in range(50)]
    values = [suite.exact(table) for agent in agents if (table := tabulate(market, agent))]
    return float(np.mean([exact.value for exact in values if exact]))


def _window_lengths() -> Findings:
    claims, lines = [], {}
    for window, percent in ((1, 10), (10, 5), (100, 2)):
        tested, best = _search("linear", window)
        claims.append(_near(f"Fig. 4: MTP's final policy with window {window}, over the optimum", percent, best[:, -1]))
        if window == 100:
            what = "Fig. 4: the same, over the best threshold policy"
            ratio = suite_for(SpotPricing()).reference().value / best_threshold(SpotPricing()).profit
            note = f"MTP tries only threshold policies, and the best of those is already {1 - 1 / ratio:.1%} short."
            claims[-1] = claims[-1]._replace(note=note)
            claims.append(unprinted(what, f"{ratio * best[:, -1].mean():.3f}", "The printed 2% holds against this."))
        if window == 1:
            claims.append(_near("Fig. 4: MTP's best policy at time 5 with window 1", percent, best[:, 4]))
        lines[f"window {window}"] = ((window * np.arange(1, _WINDOWS + 1)).tolist(), tested.mean(axis=0).tolist())
    title = "Linear demand: the policy that MTP is testing"
    return Findings(claims, [Figure("fig4", title, "time", "share of the optimum", lines, log_x=True)])


def _day(panel: str, name: str, adaptive: int, informed: int) -> Findings:
    """As in the paper, a snapshot every five minutes of what each policy would earn if the rates stood still."""
    market = DailyPricing.parse(resolve(name).arguments | {"actions": "continuous", "clock_rate": _FAST_CLOCK})
    suite, runs = suite_for(market), 100
    agent, schedule = suite.agent("amtp"), suite.agent("threshold")
    assert isinstance(agent, AMTP) and isinstance(schedule, Schedule)
    rollout = Rollout(market, agent, lane_seeds(0, Purpose.EVALUATION, runs))
    ours, best = np.empty((runs, PERIODS)), np.empty(PERIODS)
    for period, (primary_rate, scale) in enumerate(zip(*market.periods, strict=True)):
        now = OnlinePricing(primary_rate=primary_rate)
        demand = Linear(max_rate=scale * float(market.demand.rate(0.0)), max_price=market.top_price)
        best[period] = long_run_profit(now, demand, np.append(schedule.prices, np.inf)[schedule.choices[period]])
        ours[:, period] = [long_run_profit(now, demand, agent.tested_prices(run)) for run in range(runs)]
        rollout.play(market.day // PERIODS)
    share = ours.mean() / best.mean()
    error = 1.96 * ours.mean(axis=1).std(ddof=1) / runs**0.5 / best.mean()
    note = f"The printed {adaptive} / {informed} is for profiles that only a figure shows; ours are synthetic."
    what = f"Fig. 6({panel}): AMTP's share of the informed threshold policy on {name}"
    claims = [number(what, f"{adaptive / informed:.2f}", share, 0.005 + error, note)]
    hours = ((np.arange(PERIODS) + 0.5) * 24 / PERIODS).tolist()
    lines = {"informed threshold": (hours, (best / 2.5).tolist()), "AMTP": (hours, (ours.mean(axis=0) / 2.5).tolist())}
    return Findings(claims, [Figure(f"fig6{panel}", f"AMTP on {name}", "hour", "profit per minute", lines)])


def _score(task: str, agent: str, episodes: int, arguments: dict[str, Any] | None = None, **options: Any) -> str:
    found = evaluate(task, agent, arguments=arguments, options=options, episodes=episodes)
    return f"{found['score']:.3f} ± {found['score_ci'][1] - found['score']:.3f}"


def _posterior() -> Findings:
    claims = []
    for name, points in _OUTSIDE_THE_PRIOR.items():
        table = {"demand": {"kind": "table", "points": points}}
        ours = _score("online-linear", "posterior-pricing", 512, table)
        note = ", ".join(
            f"MTP with window {w}: {_score('online-linear', 'mtp', 512, table, window=w)}" for w in (3, 10)
        )
        claims.append(unprinted(f"Posterior pricing's online score on a {name} demand, outside its prior", ours, note))
    windows = {window: _score("online-drawn", "mtp", 1024, window=window) for window in (1, 2, 3, 5, 10)}
    note = "MTP by window: " + ", ".join(f"{window}: {score}" for window, score in windows.items())
    ours = _score("online-drawn", "posterior-pricing", 1024)
    return Findings([*claims, unprinted("Posterior pricing's online score on online-drawn", ours, note)], [])
