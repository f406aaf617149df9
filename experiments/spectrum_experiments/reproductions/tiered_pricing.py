"""Tables 2.1 to 2.3 and Figures 2.10 to 2.14 of the thesis."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import bisect
from scipy.signal import find_peaks
from scipy.special import stirling2

from spectrum_baselines.tiered_pricing import complete_prices, menu_prices, partial_prices, separation, single_price
from spectrum_baselines.tiered_pricing.menu import threshold
from spectrum_envs.tiered_pricing.market import TieredPricing
from spectrum_experiments.reproductions.findings import Claim, Figure, Findings, number, statement, unprinted

PAPER = 'Li, "Pricing Communication Networks: Optimality and Incentives", chapter 2'

_TABLE_2_1 = {
    (10, 2): ("511", "9"),
    (10, 3): ("9330", "36"),
    (100, 2): ("6.338e+29", "99"),
    (100, 3): ("8.59e+46", "4851"),
    (1000, 2): ("5.358e+300", "999"),
}
_TABLE_2_2 = {
    "case 1": ((9, 3, 1), (10, 10, 80)),
    "case 2": ((3, 2, 1), (33, 33, 34)),
    "case 3": ((2.2, 1.5, 1), (80, 10, 10)),
}
_TIERS = range(1, 6)


def reproduce() -> Findings:
    parts = [_five_groups(), _two_groups(), _three_groups()]
    claims = [claim for part in parts for claim in part.claims] + _algorithm_4() + _menus() + _table_2_1()
    return Findings(claims, sorted(figure for part in parts for figure in part.figures))


def _table_2_3(supply: float, tiers: int) -> TieredPricing:
    return TieredPricing(supply=supply, tiers=tiers)


def _gain(market: TieredPricing) -> float:
    """Of the best `tiers` prices over one, in percent."""
    return 100 * (partial_prices(market).revenue / single_price(market).revenue - 1)


def _peaks(name: str, printed: int, curves: Sequence[Sequence[float]]) -> Claim:
    counts = [len(find_peaks(curve, prominence=1e-6)[0]) for curve in curves]
    return statement(f"{name}: peaks on each curve", str(printed), str(counts)[1:-1], set(counts) == {printed})


def _five_groups() -> Findings:
    revenues = [partial_prices(_table_2_3(100, tiers)).revenue for tiers in _TIERS]
    claims = [
        unprinted("Table 2.3, supply 100: revenue with 1 to 5 prices", ", ".join(f"{r:.5f}" for r in revenues)),
        number("Supply 100: gain of two prices over one, %", "14.8", _gain(_table_2_3(100, 2))),
        number(
            "Supply 100: further gain of five prices, %",
            "2.4",
            100 * (revenues[4] - revenues[1]) / revenues[0],
            note="as a share of the one-price revenue",
        ),
    ]

    def shortfall(supply: float, tiers: int) -> float:
        market = _table_2_3(supply, tiers)
        return complete_prices(market).revenue - partial_prices(market).revenue - 1e-11

    for tiers, printed in ((2, "3.41"), (3, "8.89"), (4, "20.84")):
        what = f"Fig. 2.13: supply at which {tiers} prices fall behind five"
        gap = shortfall(float(printed), tiers) / complete_prices(_table_2_3(float(printed), tiers)).revenue
        note = (
            f"Ours is where five prices start to serve group {tiers + 1}. The curves part gradually, and at the "
            f"printed supply differ by {gap:.1e} of the revenue, so that figure is likely read from a plot."
        )
        claims.append(number(what, printed, bisect(shortfall, 1, 50, (tiers,), xtol=1e-6), note=note))
    supplies = np.geomspace(0.2, 200, 400).tolist()
    markets = {f"{tiers} price{'s' * (tiers > 1)}": [_table_2_3(s, tiers) for s in supplies] for tiers in _TIERS}
    gains = {name: (supplies, [_gain(m) for m in row]) for name, row in list(markets.items())[1:]}
    served = {
        name: (supplies, [float(np.count_nonzero(partial_prices(m).quantities)) for m in row])
        for name, row in markets.items()
    }
    claims.append(_peaks("Fig. 2.13", 4, [curve for _, curve in gains.values()]))
    figures = [
        Figure("fig2-13", "Gain over one price, five groups", "supply", "revenue gain, %", gains, log_x=True),
        Figure("fig2-14", "The effective market, five groups", "supply", "groups served", served, log_x=True),
    ]
    return Findings(claims, figures)


def _pair_gain(ratio: float, share: float, supply: float) -> float:
    """G(t, alpha, s) in percent, from the solvers, for 100 users."""
    first = round(100 * share)
    return _gain(TieredPricing(willingness=(ratio**2, 1), users=(first, 100 - first), supply=100 * supply))


def _formula_2_33(ratio: float, share: float, supply: float) -> float:
    last = (supply + share) / share
    if ratio < math.sqrt(last):
        return share * (1 - share) * (ratio - 1) ** 2 / (supply * (1 + share * (ratio**2 - 1)))
    return (1 - share) * max(supply + share - ratio * share, 0) ** 2 / (share * supply * (1 + supply) * ratio**2)


def _two_groups() -> Findings:
    shares, supplies, ratios = (0.01, 0.1, 0.5, 0.9), np.geomspace(0.01, 100, 121), np.linspace(1, 25, 241).tolist()
    grid = list(itertools.product(ratios[::8], shares, (0.05, 0.2, 1.0, 5.0)))
    error = max(abs(_pair_gain(*point) / 100 - _formula_2_33(*point)) for point in grid)
    peaks = {a: [_pair_gain(math.sqrt(1 + s / a), a, s) for s in supplies] for a in shares}
    printed_peak = 100 * (0.01 - 1) * (math.sqrt(0.21) - math.sqrt(0.01)) ** 2 / (0.2 * 1.2)
    claims = [
        statement(f"Formula (2.33) at {len(grid)} points", "exact", f"largest error {error:.0e}", error < 1e-9),
        number(
            "The formula for G_max at alpha 0.01 and supply 0.2 a user, %",
            f"{printed_peak:.2f}",
            _pair_gain(math.sqrt(21), 0.01, 0.2),
            note="printed with alpha - 1 for 1 - alpha",
        ),
    ]
    for share, above, limit in ((0.01, True, 50), (0.1, True, 20), (0.5, False, 8), (0.9, False, 2)):
        most, printed = max(peaks[share]), f"{'over' if above else 'at most'} {limit}%"
        what = f"Fig. 2.11: largest gain at alpha {share}"
        claims.append(statement(what, printed, f"{most:.1f}%", (most > limit) == above))
    curve = {"alpha 0.01, supply 0.2 a user": (ratios, [_pair_gain(ratio, 0.01, 0.2) for ratio in ratios])}
    lines = {f"alpha {share}": (supplies.tolist(), gains) for share, gains in peaks.items()}
    figures = [
        Figure("fig2-10", "Gain of two prices, two groups", "root of the willingness ratio", "revenue gain, %", curve),
        Figure("fig2-11", "Peak gain, two groups", "supply per user", "revenue gain, %", lines, log_x=True),
    ]
    return Findings(claims, figures)


def _three_groups() -> Findings:
    supplies = np.linspace(1, 250, 250).tolist()
    lines = {
        name: (supplies, [_gain(TieredPricing(willingness=values, users=users, supply=s, tiers=3)) for s in supplies])
        for name, (values, users) in _TABLE_2_2.items()
    }
    figure = Figure("fig2-12", "Gain of three prices, Table 2.2's markets", "supply", "revenue gain, %", lines)
    return Findings([_peaks("Fig. 2.12", 2, [curve for _, curve in lines.values()])], [figure])


def _algorithm_3(market: TieredPricing, served: int) -> float | None:
    """The revenue of the best partition of the first groups that meets (2.29), by enumeration."""
    users, values = np.array(market.users[:served]), np.array(market.willingness[:served])
    revenues = []
    for cuts in itertools.combinations(range(1, served), min(market.tiers, served) - 1):
        heads, worth = np.add.reduceat(users, [0, *cuts]), np.add.reduceat(users * values, [0, *cuts])
        cost = np.sqrt(heads * worth).sum()
        root = cost / (market.supply + heads.sum())
        if values[-1] > root * math.sqrt(worth[-1] / heads[-1]):
            revenues.append(float(worth.sum() - cost * root))
    return max(revenues, default=None)


def _algorithm_4() -> list[Claim]:
    markets = [_table_2_3(supply, tiers) for supply in np.arange(0.25, 100.1, 0.25) for tiers in (2, 3, 4)]
    losses, dropped = [], 0
    for market in markets:
        largest = int(np.count_nonzero(complete_prices(market).quantities))
        found = [_algorithm_3(market, served) for served in range(largest, 0, -1)]
        dropped += found[0] is not None
        losses.append(1 - next(r for r in found if r is not None) / partial_prices(market).revenue)
    short, worst = sum(loss > 1e-9 for loss in losses), markets[int(np.argmax(losses))]
    return [
        statement(
            "Algorithm 4's loop, on Table 2.3's markets",
            "shrinks the market while a solution exists",
            f"discards the first solution in {dropped} of {len(markets)} markets, and has none in the rest",
            dropped == 0,
            "the test is inverted: the text shrinks it while there is none",
        ),
        statement(
            "Theorem 2.5: the largest market that has a solution is the best",
            "always",
            f"not in {short} of {len(markets)}; up to {100 * max(losses):.2f}% less, "
            f"at supply {worst.supply:g} with {worst.tiers} prices",
            short == 0,
            "Serving one more group forces unlike groups to share a price, which can cost more than it brings. The "
            "partial baseline compares every size.",
        ),
    ]


def _menus() -> list[Claim]:
    claims = [number("Corollary 2.1: the largest threshold", "2.21846", threshold(0.0, 0.0))]
    spread = TieredPricing(willingness=(25, 5, 1), users=(2, 10, 88), tiers=3)
    for name, market in (("Table 2.3", _table_2_3(100, 5)), ("willingness 25, 5, 1", spread)):
        verdict = "passes" if separation(market).holds else "fails"
        revenues = (scheme(market).revenue for scheme in (menu_prices, complete_prices, single_price))
        ours = "{}; {:.5f}, {:.5f}, {:.5f}".format(verdict, *revenues)
        claims.append(unprinted(f"Theorem 2.6's test, then menu, complete and single revenue: {name}", ours))
    return claims


def _table_2_1() -> list[Claim]:
    claims = []
    for (groups, tiers), printed in _TABLE_2_1.items():
        counts = stirling2(groups, tiers, exact=True), math.comb(groups - 1, tiers - 1)
        ours = tuple(f"{count:.4g}" for count in counts)
        what = f"Table 2.1, {groups} groups and {tiers} prices: all partitions, consecutive ones"
        claims.append(statement(what, ", ".join(printed), ", ".join(ours), ours == printed))
    return claims
