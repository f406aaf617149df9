"""Build the wheel, install it read-only in a new venv with no extras, and step every env from it."""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

CHECK = """
import sys
import gymnasium as gym
import spectrum_envs
import spectrum_experiments as experiments

assert spectrum_envs.__file__.startswith(sys.prefix)
assert {about["env"] for about in experiments.list_scenarios().values()} == set(spectrum_envs.env_ids())
for env_id in spectrum_envs.env_ids():
    env = gym.make(env_id)
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[0] in env.observation_space
    print("stepped", env_id)
results = experiments.leaderboard(scenarios=["admission"], steps=1000, workers=1)
assert not results["failed"] and "[rl]" in results["notes"][0], results
assert experiments.report()["preset"] == "full"
"""


def run(*command: str | Path, cwd: Path = ROOT) -> None:
    subprocess.run(command, check=True, cwd=cwd)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(sys.executable, "-m", "build", "--quiet", "--outdir", folder)
        venv.create(folder / "venv")
        python, (wheel,) = folder / "venv/bin/python", folder.glob("*.whl")
        pip = (sys.executable, "-m", "pip", "--python", python)
        run(*pip, "install", "--quiet", "--no-compile", "--constraint", "constraints.txt", wheel)
        run("chmod", "-R", "a-w", folder / "venv")
        run(python, "-c", CHECK, cwd=folder)


if __name__ == "__main__":
    main()
