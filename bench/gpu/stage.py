"""The process of one stage."""

import faulthandler
import importlib
import signal

from bench.gpu.run import Run

MODULES = {"job": "job", "check": "check", "time": "timings", "profile": "profiles"}

if __name__ == "__main__":
    faulthandler.register(signal.SIGTERM, chain=True)  # shows where a time-out found it
    run = Run.of_this_process()
    importlib.import_module(f"bench.gpu.{MODULES[run.stage]}").main(run)
