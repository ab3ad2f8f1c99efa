"""Whether a person reads this process's output in a notebook."""

import sys


def in_notebook() -> bool:
    """True in a Jupyter kernel, as of JupyterLab, VS Code or Colab, and not in IPython's shell."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
