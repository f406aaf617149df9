"""`python -m spectrum_experiments.ablations` prints the published `ablations.json`."""

import json

from spectrum_experiments.ablations.proof import prove
from spectrum_experiments.scoring.ablations import Ablations
from spectrum_experiments.tasks.presets import PROVEN

if __name__ == "__main__":
    pairs = zip(PROVEN.scenarios(), PROVEN.tasks.values(), strict=True)
    found = {one.name: {tag: prove(one, tag, task.planner) for tag in task.tags} for one, task in pairs}
    print(json.dumps(Ablations.parse({"tasks": found}).to_json(), indent=1))
