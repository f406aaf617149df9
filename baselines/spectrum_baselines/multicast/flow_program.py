"""The best long-run rates (Theorem 4.1), with or without coding, as a linear program with cutting planes.

A node sends on one link a slot, so its mean upload to a set B of neighbours is at most its mean capacity
times the chance that some link to B is up; any rates that meet this for every B can be had. Those limits,
and the tangents that stand for the utility, are added only as a solution breaks them.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.multicast.market import Multicast
from spectrum_envs.multicast.network import utility

MAX_VARIABLES = 10_000
_TOLERANCE = 1e-8
_MAX_ROUNDS = 500

Terms = Mapping[Hashable, float]
Link = tuple[int, int]


class Optimum(NamedTuple):
    utility: float
    rates: Floats
    """One a session."""


class _Program:
    """Constraints of the form terms <= limit, over non-negative variables that are known by name."""

    def __init__(self) -> None:
        self._columns: dict[Hashable, int] = {}
        self._entries: list[tuple[int, int, float]] = []
        self._limits: list[float] = []

    def require(self, terms: Terms, limit: float = 0.0) -> None:
        for name, factor in terms.items():
            self._entries.append((len(self._limits), self._columns.setdefault(name, len(self._columns)), factor))
        self._limits.append(limit)

    def maximise(self, terms: Terms) -> dict[Hashable, float]:
        rows, columns, factors = zip(*self._entries, strict=True)
        matrix = sparse.csr_array((factors, (rows, columns)), (len(self._limits), len(self._columns)))
        costs = [-terms.get(name, 0.0) for name in self._columns]
        options = {"primal_feasibility_tolerance": _TOLERANCE / 10, "dual_feasibility_tolerance": _TOLERANCE / 10}
        result = linprog(costs, matrix, self._limits, options=options)
        if not result.success:
            raise TooLargeError(f"the flow program failed ({result.message}): use uploads and weights of like size")
        return dict(zip(self._columns, np.maximum(result.x, 0).tolist(), strict=True))


def best_rates(market: Multicast, coding: bool = True) -> Optimum:
    """The optimum with unlimited buffers. With `coding=False`, packets may be copied but not combined."""
    links = [(a, b) for a, b in np.argwhere(market.links > 0).tolist() if market.upload[a] > 0]
    size = len(links) * sum(len(s.sinks) if coding else 3 ** len(s.sinks) for s in market.sessions)
    if size > MAX_VARIABLES:
        raise TooLargeError(
            f"{len(links)} links and {len(market.flows)} sinks make a flow program of more than {MAX_VARIABLES} "
            "variables: use fewer links or sinks"
        )
    program, sessions = _Program(), range(len(market.sessions))
    # Rates are in units of the largest source's upload, and utilities in units of the largest at that rate.
    unit = max(market.upload[session.source] for session in market.sessions) or 1.0
    weights = np.array([session.weight for session in market.sessions])
    weights /= weights.max() * utility(market.fairness, unit)

    def limit_upload(node: int, neighbours: list[int], most: float) -> None:
        program.require({("sent", node, other, c): 1.0 for other in neighbours for c in sessions}, most / unit)

    def add_tangent(c: int, rate: float) -> None:
        slope = weights[c] * (1 + rate) ** -market.fairness
        height = weights[c] * utility(market.fairness, rate) - slope * rate
        program.require({("worth", c): 1.0, ("rate", c): -slope * unit}, max(height, 0.0))

    for c, session in enumerate(market.sessions):
        for terms in (_coded if coding else _routed)(c, session.source, session.sinks, links):
            program.require(terms)
        for rate in np.linspace(0, unit, 9):
            add_tangent(c, rate)
    neighbours = {node: [b for _, b in group] for node, group in itertools.groupby(links, lambda link: link[0])}
    chances = market.links
    for node, others in neighbours.items():
        limit_upload(node, others, min(market.upload_limits[node], market.upload[node] * _reach(chances[node])[-1]))
    for _ in range(_MAX_ROUNDS):
        found = program.maximise({("worth", c): 1.0 for c in sessions})
        rates, settled = unit * np.array([found["rate", c] for c in sessions]), True
        for c in sessions:
            if found["worth", c] > weights[c] * utility(market.fairness, rates[c]) + _TOLERANCE:
                add_tangent(c, rates[c])
                settled = False
        for node, others in neighbours.items():
            sent = unit * np.array([sum(found["sent", node, other, c] for c in sessions) for other in others])
            order = _tightest_first(sent, chances[node, others])
            most = market.upload[node] * _reach(chances[node, others][order])
            for last in np.flatnonzero(np.cumsum(sent[order]) > most + _TOLERANCE * unit):
                limit_upload(node, [others[i] for i in order[: last + 1]], most[last])
                settled = False
        if settled:
            return Optimum(market.utility(rates), rates)
    raise TooLargeError(f"the flow program did not settle in {_MAX_ROUNDS} rounds: use fewer links or sessions")


def _reach(chances: Floats) -> Floats:
    """The chance that one of the first k links is up, for each k."""
    return 1 - np.cumprod(1 - chances)


def _tightest_first(sent: Floats, chances: Floats) -> list[int]:
    """An order of links in which the most broken limit is on a leading run.

    The limit is a concave function of the sum of -ln(1 - chance), so links enter by rate over that term.
    """
    with np.errstate(divide="ignore", over="ignore"):
        return np.argsort(sent / np.log1p(-chances), kind="stable").tolist()


def _coded(c: int, source: int, sinks: tuple[int, ...], links: list[Link]) -> Iterator[Terms]:
    """Each sink has a flow of its own, and a link carries the largest of them."""
    for sink in sinks:
        gain: dict[int, dict[Hashable, float]] = defaultdict(dict, {source: {("rate", c): 1.0}})
        for a, b in links:
            if a != sink and b != source:
                flow = ("flow", a, b, c, sink)
                gain[a][flow], gain[b][flow] = -1.0, 1.0
                yield {flow: 1.0, ("sent", a, b, c): -1.0}
        yield from (terms for node, terms in gain.items() if node != sink)


def _routed(c: int, source: int, sinks: tuple[int, ...], links: list[Link]) -> Iterator[Terms]:
    """Packets are labelled with the sinks they are bound for. A link takes some of those, and the rest stay."""
    labels = range(1, 1 << len(sinks))
    bits = {sink: 1 << position for position, sink in enumerate(sinks)}
    gain: dict[tuple[int, int], dict[Hashable, float]] = defaultdict(dict, {(source, labels[-1]): {("rate", c): 1.0}})
    for a, b in links:
        load: dict[Hashable, float] = {("sent", a, b, c): -1.0}
        for label, part in itertools.product(labels, labels):
            if part & label == part and not label & bits.get(a, 0):
                move = ("move", a, b, c, label, part)
                gain[a, label][move] = -1.0
                load[move] = gain[a, label ^ part][move] = gain[b, part & ~bits.get(b, 0)][move] = 1.0
        yield load
    yield from (terms for (_, label), terms in gain.items() if label)
