"""The device count is fixed when JAX starts, so `on_devices.py` runs in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_three_cpu_devices():
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("on_devices.py")]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
