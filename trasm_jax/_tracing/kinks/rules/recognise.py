"""Apply every rule to a program and to the bodies of its scans."""

from collections.abc import Sequence
from typing import Any

from trasm_jax._jaxprs.read import opened

from ..plan import Plan
from . import branches, eigenvalues, norms, sorts, spectral
from .graph import Findings, Graph

RULES = (norms, eigenvalues, branches, sorts)  # A sort adds to values that the others may replace.
FORMS = norms.FORMS | spectral.FORMS


def recognised(plan: Plan, findings: Findings, limits: Sequence[Any] = (), repeats: int = 1) -> Any:
    """The restated program, or the same object if no rule applies.

    The operations that no rule changes stay the same objects.
    """
    graph = Graph(plan, findings, limits, repeats)
    for position, inner in plan.inner.items():
        scan = plan.jaxpr.eqns[position]
        old, length = scan.params["jaxpr"], scan.params["length"]
        if (body := recognised(inner, findings, (), repeats * length)) is not inner.jaxpr:
            body = body if old is opened(old)[0] else old.replace(jaxpr=body)
            graph.replace(scan, scan.replace(params=scan.params | {"jaxpr": body}))
    for rule in RULES:
        for equation in plan.jaxpr.eqns:
            rule.recognise(graph, equation)
    return graph.edited()
