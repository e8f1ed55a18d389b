"""Rebuilds the accuracy tables: python -m bench.accuracy [PREFIX...]. It goes on where it stopped."""

import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import python_models as jobs
from bench import data
from bench.experiments import Experiment, experiments
from python_models import files

FOLDER = Path(os.environ.get("TPPKERNELS_RESULTS", "runs")) / "accuracy"


def result(experiment: Experiment) -> dict[str, Any]:
    folder = FOLDER / experiment.name
    if not (folder / "scores.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        source, read = data.source(experiment.data, folder)
        options: Any = {
            "model": experiment.model,
            "settings": experiment.settings,
            "seed": experiment.seed,
        }
        run = jobs.fit(source, folder, resume=True, **options, **read, **experiment.read)
        scores = {
            name: jobs.evaluate(run, data=source, **x) for name, x in experiment.scorings.items()
        }
        files.write_json(folder / "scores.json", {"fit": run.summary(), "scores": scores})
    return json.loads((folder / "scores.json").read_text())


def main() -> None:
    warnings.simplefilter("ignore", jobs.Notice)
    for experiment in experiments():
        if experiment.name.startswith(tuple(sys.argv[1:]) or ""):
            print(experiment.name, f"{result(experiment)['fit']['seconds']:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
