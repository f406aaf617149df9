"""Figures 4 to 8 of the HotSpot paper."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from spectrum_baselines.hotspot import UnmetLimitsError, optimum
from spectrum_baselines.hotspot.heuristics import sharing_policy
from spectrum_baselines.hotspot.model import Model, Outcome
from spectrum_baselines.hotspot.optimal import optimal_policy
from spectrum_baselines.hotspot.printed import printed_optimum
from spectrum_envs.hotspot.dynamics import ADMIT
from spectrum_envs.hotspot.market import HotSpot
from spectrum_experiments import evaluate
from spectrum_experiments.reports.plots import Figure
from spectrum_experiments.reproductions.findings import Findings, number, statement, unprinted
from spectrum_experiments.tasks.scenario import resolve

PAPER = 'Kim and Shin, "Optimal Admission and Eviction Control of Secondary Users at Cognitive Radio HotSpots"'

_PROFIT = "profit per unit time"
_SMALL = HotSpot.parse(resolve("hotspot-small").arguments)
_SECTION_B = HotSpot.parse(resolve("hotspot-qos").arguments).replace(max_blocking=None)
_SECTION_C = _SMALL.replace(max_blocking=0.45, max_dropping=0.45)


def reproduce() -> Findings:
    parts = [_refusals(), _channels(), _limits(), _tradeoffs(), _prices(), _reimbursement()]
    return Findings([c for part in parts for c in part.claims], [f for part in parts for f in part.figures])


def _refusals() -> Findings:
    model = Model(_SMALL)
    policy = optimal_policy(model)
    counts, events = model.points.counts[model.option_points], model.points.events[model.option_points]
    fits = (model.actions == ADMIT) & (counts[:, -1] == 2)
    rates = model.wait.rates(model.playing(policy).moves)
    most = model.states[breadth_first_order(rates, 0, return_predecessors=False), 1].max()
    admitted, refused = (
        [tuple(users) for users in counts[fits & (events == 1) & (counts[:, 1] <= most) & taken, :2].tolist()]
        for taken in (policy > 0, policy == 0)
    )
    printed, profit = [(0, 2), (1, 2)], model.outcome(policy).profit
    others = [users for users in refused if users not in printed]
    is_other = fits & (events == 1) & np.array([tuple(users) in others for users in counts[:, :2].tolist()])
    admitting = model.outcome(model.greedy(policy + 2 * is_other)).profit
    claims = [
        unprinted("V-A1: optimal profit", f"{profit:.6f}"),
        statement(
            "Fig. 4: arrivals that fit but are never admitted, with both channels idle",
            "class 2 at (0, 2) and (1, 2); class 1 at (0, 3) and (1, 3)",
            f"class 2 is refused at {', '.join(str(users) for users in refused if users in printed)}",
            bool(most < 3) and set(printed) <= set(refused),
            "Three class 2 users are then never in service, so no class 1 user joins them.",
        ),
        statement(
            "Fig. 4: other arrivals that fit but are refused",
            "none is listed",
            f"class 2 is also refused at {', '.join(map(str, others))}",
            not others,
            f"So the figure agrees only in part. Admitting these too earns {profit - admitting:.2g} less per unit "
            "time. Six or more class 1 users are too rare for a linear program to see; policy iteration covers them.",
        ),
    ]
    lines = {
        label: ([users[0] for users in chosen], [users[1] for users in chosen])
        for label, chosen in (("admitted", admitted), ("refused", refused))
    }
    title = "Class 2 arrivals that fit, with both channels idle"
    return Findings(claims, [Figure("fig4", title, "class 1 users", "class 2 users", lines, points=True)])


def _channels() -> Findings:
    channels, claims, rows = range(1, 6), [], []
    for count in channels:
        model = Model(HotSpot(channels=count))
        rows.append([model.outcome(policy).profit for policy in (optimal_policy(model), sharing_policy(model))])
        ours = f"{rows[-1][0]:.6f}, {rows[-1][1]:.6f}, {len(model.states)}"
        claims.append(unprinted(f"Fig. 5, M = {count}: optimal profit, complete sharing's, and states", ours))
    best, sharing = np.transpose(rows)
    peak, simulated = int(best.argmax()), evaluate("hotspot", "optimal", episodes=512)
    low, high = simulated["ci"]
    claims += [
        statement(
            "Fig. 5: the optimum beats complete sharing",
            "always",
            f"by {(best - sharing).min():.3f} or more",
            bool((best > sharing).all()),
        ),
        number("Fig. 5: the best number of channels", "3", channels[peak], tolerance=0),
        number(
            "Fig. 5: gain over complete sharing at that number, %",
            "81",
            100 * (best[peak] / sharing[peak] - 1),
            note="The paper does not define its random eviction; ours is uniform over the minimal ones.",
        ),
        statement(
            "Fig. 5: simulation at M = 3",
            "conforms to the analysis",
            f"{low:.4f} to {high:.4f} (95%), against {best[2]:.4f}",
            bool(low <= best[2] <= high),
        ),
    ]
    lines = {"optimal": (channels, best.tolist()), "complete sharing": (channels, sharing.tolist())}
    return Findings(claims, [Figure("fig5", "Profit by channels leased", "channels", _PROFIT, lines)])


def _limits() -> Findings:
    limited = _SECTION_B.replace(max_blocking=0.24)
    model = Model(limited)
    policy = optimal_policy(model)
    random = (policy > 0) & (policy < 1)
    rounded = [model.outcome(model.greedy(policy + sign * random * model.actions)).blocking.max() for sign in (-1, 1)]
    claims = [
        unprinted("V-B: profit with no limits", f"{optimum(_SECTION_B).profit:.6f}"),
        unprinted("V-B: profit with blocking <= 0.24", f"{model.outcome(policy).profit:.6f}"),
        statement(
            "Step 2: one action for each state",
            "gives the optimal policy",
            f"blocking becomes {min(rounded):.4f} or {max(rounded):.4f}, against a limit of 0.24",
            max(rounded) <= 0.24 + 1e-6,
            "Under a binding limit the optimum is randomised, and the optimal baseline keeps it so.",
        ),
    ]
    for limit in (0.43, 0.40):
        market = _SECTION_B.replace(max_dropping=limit)
        true, printed = optimum(market), printed_optimum(market)
        ours = f"{true.profit:.6f}; {printed.profit:.6f} with the printed formula"
        note = "Only refusing everyone meets the true limit." if true.blocking.min() > 1 - 1e-6 else ""
        claims.append(unprinted(f"V-B: profit with dropping <= {limit:.2f}", ours, note))
    true, printed = optimum(_SECTION_B), printed_optimum(_SECTION_B)
    claims.append(
        statement(
            "Section IV: the dropping formula",
            "the probability of evicting a user in service",
            f"{printed.dropping[0]:.4f} for class 1 in V-B, where {true.dropping[0]:.4f} of them are evicted",
            bool(np.allclose(true.dropping, printed.dropping, atol=1e-4)),
            "The formula has an extra factor tau. Envs and scores use the true share; Figs. 6 to 8 use the formula.",
        )
    )
    return Findings(claims, [])


def _tradeoffs() -> Findings:
    by_dropping, figure_a = _sweep("fig6a", "max_dropping", 0.37)
    by_blocking, figure_b = _sweep("fig6b", "max_blocking", 0.24)
    blocking = np.array([outcome.blocking.mean() for outcome in by_dropping])
    dropping = np.array([outcome.dropping.mean() for outcome in by_blocking])
    claims = [
        statement(
            "Fig. 6a: mean blocking as the dropping limit falls from 0.46 to 0.37",
            "rises",
            f"{blocking[-1]:.3f} to {blocking[0]:.3f}",
            bool((np.diff(blocking) <= 1e-9).all() and blocking[0] > blocking[-1]),
        ),
        statement(
            "Fig. 6b: mean dropping as the blocking limit falls from 0.33 to 0.24",
            "rises slightly",
            f"{dropping[-1]:.3f} to {dropping[0]:.3f}",
            bool(0 < dropping[0] - dropping[-1] < 0.1 * dropping[-1]),
        ),
    ]
    return Findings(claims, [figure_a, figure_b])


def _sweep(name: str, argument: str, lowest: float) -> tuple[list[Outcome], Figure]:
    limits = (lowest + np.arange(10) / 100).tolist()
    outcomes = [printed_optimum(_SECTION_B.replace(**{argument: limit})) for limit in limits]
    lines = {
        f"{kind}, class {k + 1}": (limits, [getattr(outcome, kind)[k] for outcome in outcomes])
        for kind in ("blocking", "dropping")
        for k in range(_SECTION_B.classes)
    }
    return outcomes, Figure(name, "Blocking, and dropping as printed", argument, "probability", lines)


def _prices() -> Findings:
    grid, claims = (np.arange(1, 11) / 4).tolist(), []
    for form, solve in (("true", optimum), ("printed", printed_optimum)):
        profits = np.array([[_profit_at(solve, [first, second]) for first in grid] for second in grid])
        second, first = np.unravel_index(np.nanargmax(profits), profits.shape)
        best = (grid[first], grid[second])
        what = f"Fig. 7: the best prices in steps of 0.25, with the {form} dropping probability"
        claims.append(statement(what, "(1.0, 1.0)", str(best), best == (1.0, 1.0)))
    lines = {f"class 1 price {grid[i]}": (grid, profits[:, i].tolist()) for i in (0, 1, 3, 6, 9)}
    return Findings(claims, [Figure("fig7", "Optimal profit by prices", "class 2 price", _PROFIT, lines)])


def _profit_at(solve: Callable[[HotSpot], Outcome], prices: list[float]) -> float:
    try:
        return solve(_SECTION_C.replace(prices=prices)).profit
    except UnmetLimitsError:
        return np.nan


def _reimbursement() -> Findings:
    shares = (np.arange(1, 11) / 10).tolist()
    profits = np.array([printed_optimum(_SECTION_C.replace(reimbursement=share)).profit for share in shares])
    bend = np.abs(profits - np.linspace(profits[0], profits[-1], len(shares))).max() / (profits[0] - profits[-1])
    ours = f"{profits[0]:.3f} to {profits[-1]:.3f}, off a line by {bend:.1%} of the fall"
    claim = statement("Fig. 8: profit as reimbursement rises", "falls almost linearly", ours, bool(0 <= bend < 0.05))
    lines = {"optimal": (shares, profits.tolist())}
    return Findings([claim], [Figure("fig8", "Optimal profit by reimbursement", "reimbursement", _PROFIT, lines)])
