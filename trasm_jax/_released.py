"""The former names of modules. A pickle from an earlier release names its classes by them."""

import importlib
import sys

MOVED = {
    "_multistart": "_front.multistart",
    "_fitting": "_front.fitting",
    "_fitting.data": "_front.fitting.data",
    "_fitting.fit": "_front.fitting.fit",
    "_fitting.regression": "_front.fitting.regression",
    "_fitting.bootstrap": "_front.fitting.bootstrap",
    "_fitting.summary": "_front.fitting.summary",
    "_problem": "_derivatives.sparse",
    "_problem.pattern": "_derivatives.sparse.pattern",
}


def keep_former_names() -> None:
    for former, present in MOVED.items():
        sys.modules[f"trasm_jax.{former}"] = importlib.import_module(f"trasm_jax.{present}")
