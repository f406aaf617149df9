"""Render modes. The drawing libraries load only when a frame is asked for."""

import os
import sys
from typing import TYPE_CHECKING, Any

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.render.scene import Bars, Scene

if TYPE_CHECKING:
    from spectrum_envs.core.lanes import Lanes

_SCREEN = sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))

METADATA: dict[str, Any] = {"render_modes": ["rgb_array", "ansi"] + ["human"] * _SCREEN, "render_fps": 8}


def checked(mode: str | None) -> str | None:
    if mode is not None and mode not in METADATA["render_modes"]:
        raise unknown("render_mode", mode, METADATA["render_modes"])
    return mode


def render(mode: str | None, lanes: "Lanes", lane: int, last: tuple[Floats, Floats] | None = None) -> Any:
    """One lane as text, an image or a window. `last` is the latest action and its row of info."""
    if mode is None:
        return None
    from spectrum_envs.core.render import drawing

    action, info = None, {}
    if last is not None:
        action, info = last[0], dict(zip(lanes.layout.info_keys, last[1].tolist(), strict=True))
    market, state = lanes.market, lanes.layout.named(lanes.states[lane])
    scene = market.framed(market.scene(state, action, info) or _plain(lanes, lane, action), state)
    if mode == "ansi":
        return drawing.text(scene)
    if mode == "rgb_array":
        return drawing.image(scene)
    from matplotlib import pyplot

    figure = pyplot.figure(_window(lanes), clear=True)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    axes.imshow(drawing.image(scene))
    pyplot.pause(1 / METADATA["render_fps"])
    return None


def close(mode: str | None, lanes: "Lanes") -> None:
    if mode == "human":
        from matplotlib import pyplot

        pyplot.close(_window(lanes))


def _plain(lanes: "Lanes", lane: int, action: Floats | None) -> Scene:
    """The scene of a market that draws none: what the agent sees, and what it last did."""
    layout = lanes.layout
    done = (
        []
        if action is None
        else [f"{name} {value:.3g}" for name, value in zip(layout.action_names, action, strict=True)]
    )
    features = Bars("Observation", layout.feature_names, lanes.observe()[lane].tolist(), 1.0)
    return Scene(lanes.market.env_id, [features], f"Last action: {', '.join(done)}" if done else "")


def _window(lanes: "Lanes") -> str:
    return f"{lanes.market.env_id} ({id(lanes):x})"
