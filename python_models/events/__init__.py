"""Models of event sequences: a folder for each paper's model, the baselines, and what they share."""

import sys

from python_models.events.moved import MovedModules

# First, since the folder that a module has left can linger, and would import as an empty package.
sys.meta_path.insert(0, MovedModules())
