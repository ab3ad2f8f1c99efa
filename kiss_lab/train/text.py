"""What `kiss train` prints when it has finished."""

import json
import shlex

from kiss_lab.train.training import HELD_OUT_NETWORKS, Trained

_TITLES = {"site": "like yours", "family": "of the shipped family"}
_ROWS = {
    "score": "score",
    "carried": "share carried",
    "fairness": "fairness",
    "delay": "delay in slots",
}


def print_trained(trained: Trained, as_json: bool) -> None:
    if as_json:
        verdicts = {
            name: {"before": before._asdict(), "after": after._asdict()}
            for name, (before, after) in trained.verdicts.items()
        }
        files = {"weights": str(trained.weights), "figure": str(trained.figure)}
        print(json.dumps(files | {"generations": trained.generations} | verdicts, indent=2))
        return
    for name, (before, after) in trained.verdicts.items():
        print(f"On {HELD_OUT_NETWORKS} networks {_TITLES[name]} that it did not train on:")
        print(f"  {'':14} {'before':>8} {'after':>8}")
        for key, row in _ROWS.items():
            # A mean delay says something only of networks that are alike, and not saturated.
            if key != "delay" or (name == "site" and before.delay != 1):
                print(f"  {row:14} {getattr(before, key):8.3f} {getattr(after, key):8.3f}")
    before, after = next(iter(trained.verdicts.values()))
    if after.score <= before.score:
        print(
            "The score did not rise, so keep the weights that you had, or try more --generations."
        )
    print(f"The progress is drawn in {trained.figure}")
    print(f"Use the weights: --set {shlex.quote(f'robust.weights={trained.weights}')}")
