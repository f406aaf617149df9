"""Tables I and II and Figures 2 to 4 of the spot-pricing paper."""

from typing import Any

import numpy as np

from spectrum_baselines.spot_pricing import best_static, best_threshold, optimal_prices, profit, profit_region
from spectrum_baselines.spot_pricing.profit import erlang_b
from spectrum_envs.spot_pricing.market import SpotPricing
from spectrum_experiments.reproductions.findings import Claim, Figure, Findings, number, unprinted

PAPER = 'Mutlu, Alanyali and Starobinski, "Spot Pricing of Secondary Spectrum Usage in Wireless Cellular Networks"'

_POLICIES = ("optimal", "threshold", "static")
_TABLE_I = {
    20: {10: ("12.4", "17.6"), 30: ("15.4", "25.6"), 50: ("18.2", "38.2"), 70: ("22.4", "65.3")},
    40: {10: ("28.6", "38.8"), 30: ("33.1", "54.2"), 50: ("37.2", "78.1"), 70: ("42.9", "98.6")},
}
# An empty entry is one that our copy of the paper does not show.
_TABLE_II = {
    250: ("3.8", "3.1", "0.0"),
    500: ("42.1", "39.7", "15.0"),
    750: ("", "108.4", ""),
    1000: ("188.6", "185.7", "155.3"),
}
_SAME_MARKET = "The row's other two figures agree, so the market is the same."
_NOT_REACHED = f"{_SAME_MARKET} Policy iteration converges below the printed figure, so no policy earns it."
_BEATEN = f"{_SAME_MARKET} Our policy, evaluated exactly, earns more, so the printed figure is short of the optimum."


def reproduce() -> Findings:
    claims = []
    for kind, rate in (("linear", 8), ("linear", 12.5), ("power", 8), ("gaussian", 8)):
        values = ", ".join(f"{value:.5f}" for value in _profits(primary_rate=rate, demand={"kind": kind}))
        claims.append(unprinted(f"Optimal, threshold and static profit: {kind} demand, primary rate {rate}", values))
    figures = [_prices(), _profit_curves("fig3", "linear"), _profit_curves("fig4", "gaussian")]
    return Findings(claims + _table_i() + _table_ii(), figures)


def _profits(**arguments: Any) -> tuple[float, float, float]:
    market = SpotPricing.parse(arguments)
    return profit(market, optimal_prices(market)), best_threshold(market).profit, best_static(market).profit


def _table_i() -> list[Claim]:
    claims = []
    for channels, rows in _TABLE_I.items():
        for top, printed in rows.items():
            market = SpotPricing.parse({"channels": channels, "demand": {"kind": "linear", "max_price": top}})
            for policy, text, ours in zip(("static", "threshold"), printed, profit_region(market), strict=True):
                claim = number(f"Table I, C = {channels}, top price {top}: {policy} limit", text, ours)
                if policy == "threshold" and claim.verdict == "differs":
                    implied = market.penalty * erlang_b(float(text), channels)
                    note = (
                        f"Likely a misprint: by the paper's Lemma 5.7 it is the limit for a top price of {implied:.1f}."
                    )
                    claim = claim._replace(note=note)
                claims.append(claim)
    return claims


def _table_ii() -> list[Claim]:
    claims = []
    for channels, printed in _TABLE_II.items():
        demand = {"kind": "gaussian", "center": 5, "max_rate": channels / 25, "cutoff": channels / 2500}
        profits = _profits(channels=channels, primary_rate=0.9 * channels, demand=demand)
        for policy, text, ours in zip(_POLICIES, printed, profits, strict=True):
            what = f"Table II, C = {channels}: {policy} profit"
            claim = number(what, text, ours) if text else unprinted(what, f"{ours:.3f}")
            if policy == "optimal" and claim.verdict == "differs":
                claim = claim._replace(note=_NOT_REACHED if float(text) > ours else _BEATEN)
            claims.append(claim)
    return claims


def _prices() -> Figure:
    lines = {
        f"primary rate {rate}": (
            range(20),
            np.minimum(optimal_prices(SpotPricing(primary_rate=rate)), 10).tolist(),
        )
        for rate in (2.5, 5.0, 7.5, 10.0, 12.5, 15.0)
    }
    return Figure("fig2", "Optimal prices (10 refuses)", "busy channels", "price", lines)


def _profit_curves(name: str, kind: str) -> Figure:
    rates = np.linspace(0, 18, 37).tolist()
    profits = np.array([_profits(primary_rate=rate, demand={"kind": kind}) for rate in rates])
    lines = {policy: (rates, column.tolist()) for policy, column in zip(_POLICIES, profits.T, strict=True)}
    return Figure(name, f"Profit under {kind} demand", "primary rate", "profit per unit time", lines)
