"""Multicast in natural units: packets, and packets a slot."""

from typing import TYPE_CHECKING, Any

from spectrum_envs.core.scales import Logarithmic, Parts, Scale, Share
from spectrum_envs.core.units import Units

if TYPE_CHECKING:
    from spectrum_envs.multicast.market import Multicast  # noqa: F401


class MulticastUnits(Units["Multicast"]):
    def feature_scales(self) -> dict[str, Scale]:
        packets = Logarithmic(self._market.buffer)
        queues = {name: packets for name in self._layout.feature_names if name.startswith(("queue_", "credit_"))}
        capacities = {f"capacity_{node}": Share(peak) for node, peak in enumerate(self._market.peak_uploads.tolist())}
        return {**queues, **capacities, **self._rates("rate")}

    def action_scales(self) -> dict[str, Scale]:
        counts = {"neighbour": self._market.nodes, "session": len(self._market.sessions), "serve": 2}
        stems = {name: name.partition("_")[0] for name in self._layout.action_names}
        return {name: Parts(counts[stem]) for name, stem in stems.items() if stem in counts} | self._rates("inject")

    def meaning(self) -> dict[str, Any]:
        return {"sessions": [[session.source, *session.sinks] for session in self._market.sessions]}

    def _rates(self, stem: str) -> dict[str, Scale]:
        peaks = self._market.peak_uploads.tolist()
        return {f"{stem}_{i}": Share(peaks[session.source]) for i, session in enumerate(self._market.sessions)}
