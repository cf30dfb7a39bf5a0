"""The R packages against which the audit's measures are checked."""

import shutil
import subprocess

from tests.tools import require


def require_r(package):
    probe = ["Rscript", "-e", f'quit(status = !nzchar(system.file(package = "{package}")))']
    require(bool(shutil.which("Rscript")) and subprocess.run(probe).returncode == 0, f"R with {package}")
