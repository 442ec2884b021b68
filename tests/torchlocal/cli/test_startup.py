import shutil
import subprocess
import sys

import numpy as np

from tests.torchlocal.cli import lab

COMMAND = """
import sys
from torchlocal.cli import main
assert main() == 0
print(*sys.modules)
"""


def test_the_command_loads_less_than_a_script_and_gives_the_same_protocol(run, cli):
    shutil.copytree(run, "own")
    cli(f"refine run {lab.measure('seen.csv')}")
    words = [sys.executable, "-c", COMMAND, "refine", "own", "seen.csv"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    slow = {"torch._dynamo", "scipy.signal", "scipy.stats", "numba"}
    assert done.stderr == "" and not slow & set(done.stdout.split())
    np.testing.assert_allclose(lab.trap("own"), lab.trap("run"), atol=1e-12)
