import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.helpers import run_python

ROOT = Path(__file__).parents[1]


def test_importing_loads_only_torch_and_numpy():
    code = """
import sys, torch, numpy
before = set(sys.modules)
import tppkernels
print(*{name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
assert 'torch._dynamo' not in sys.modules
"""
    assert set(run_python(code).stdout.split()) <= {"tppkernels", "torch", "numpy"}


def test_the_extension_does_not_link_torch():
    import tppkernels._cpu

    assert b"libtorch" not in Path(tppkernels._cpu.__file__).read_bytes()


def test_a_build_of_another_version_is_not_called():
    code = """
import sys, types
sys.modules["tppkernels._cpu"] = types.ModuleType("_cpu")  # those of 0.1 have no version
import torch, tppkernels as tk
x = torch.tensor([[1.0, 2.0]], dtype=torch.float64)
kinds = torch.zeros(1, 2, dtype=torch.int64)
print(tk.otd(x, kinds, x + 0.25, kinds, costs=1.0).item())
"""
    done = run_python(code)
    assert float(done.stdout) == 0.5
    assert "built for version 0.1" in done.stderr
    assert "run `pip install .` again" in done.stderr


def test_installs_and_runs_with_no_compiler_nvcc_or_triton(tmp_path):
    source, target = tmp_path / "source", tmp_path / "site"
    unwanted = shutil.ignore_patterns(".*", "build", "runs", "*.so", "*.failed", "*.egg-info")
    shutil.copytree(ROOT, source, ignore=unwanted)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
    bare = os.environ | {"CXX": "none", "NVCC": "none", "TPPKERNELS_STRICT": "0"}
    subprocess.run([*pip, "--target", target, source], env=bare, check=True, capture_output=True)
    code = """
import sys
sys.modules["triton"] = None
sys.meta_path = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
import python_models as jobs, tppkernels as tk
print(tk.__file__, tk.info()["backends"])
log = jobs.simulate(sequences=20, events=6)
run = jobs.fit(log, "run", epochs=1)
print(jobs.evaluate(run, data=log, horizon=2, samples=3)["histories"])
"""
    done = run_python(code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(target)})
    assert done.stdout.startswith(str(target)) and done.stdout.split()[-1] == "3"
    assert "no nvcc" in done.stdout and "Triton is not installed" in done.stdout
    assert "hawkes_attention runs on the slow reference (cpu: no C++ compiler" in done.stderr
