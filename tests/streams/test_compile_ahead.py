"""What is compiled ahead is of use only if the tracker asks for the same types."""

import subprocess
import sys

CHECK = """
from skyledger.processors.dynamics.integrator import extend
from skyledger.processors.estimation.mixtures import reduced
from skyledger.processors.estimation.unscented import _fit_pairs
from skyledger.streams.compile_ahead import compile_slowest, warm_up

for step in (compile_slowest, warm_up):
    step()
    print(*(len(kernel.signatures) for kernel in (_fit_pairs, extend, reduced)))
"""


def test_the_tracker_uses_the_kernels_that_were_compiled_ahead():
    done = subprocess.run([sys.executable, "-c", CHECK], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["1 1 1", "1 1 1"]
