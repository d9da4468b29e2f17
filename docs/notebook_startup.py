"""IPython runs this before each tutorial."""

import subprocess
import sys

from IPython import get_ipython


def bash(line: str, cell: str) -> None:
    """Replace `%%bash`, which cuts its output in mid-line and notices only the last command failing."""
    done = subprocess.run(["bash", "-e", "-c", cell], capture_output=True, encoding="utf-8")
    if done.returncode:
        raise RuntimeError(done.stderr)
    print(done.stderr, end="", file=sys.stderr, flush=True)
    print(done.stdout.lstrip("\n"), end="")


get_ipython().register_magic_function(bash, "cell")
get_ipython().run_line_magic("config", "InlineBackend.figure_format = 'retina'")
