import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="the simulation reads Linux's /proc")
def test_jlann_works_under_each_of_windows_differences():
    here = Path(__file__).parent
    files = [here / "on_windows.py", here.parent / "saved/test_replacing.py"]
    command = ["-m", "pytest", "-q", "-p", "as_windows", "-p", "no:cacheprovider", "--tb=short", *files]
    done = subprocess.run([sys.executable, *command], cwd=here.parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-2000:]
