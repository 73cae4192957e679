"""Every benchmark in turn. Run it on an otherwise idle machine."""

import os
import platform
import subprocess
import sys
from pathlib import Path

SCRIPTS = (
    "against_peers",
    "runtime_scaling",
    "cold_caches",
    "tuned_scaling",
    "own_scaling",
    "cooperative_scaling",
    "realtime",
    "lossy_hosts",
)

print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
for script in SCRIPTS:
    print(f"\n== {script}", flush=True)
    subprocess.run([sys.executable, Path(__file__).with_name(f"{script}.py")], check=True)
