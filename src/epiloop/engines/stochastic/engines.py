"""The stochastic engines."""

from epiloop.engines.base import Columns, Engine
from epiloop.engines.request import Request
from epiloop.engines.stochastic.runs import run_binomial, run_exact, run_hybrid


class ExactEngine(Engine):
    random = True

    def run(self, request: Request) -> Columns:
        return run_exact(request)


class BinomialEngine(Engine):
    random = True
    options = ("step", "overdispersion")
    discrete_models = True

    def run(self, request: Request) -> Columns:
        return run_binomial(request)


class HybridEngine(Engine):
    random = True
    options = ("step", "threshold")

    def run(self, request: Request) -> Columns:
        return run_hybrid(request)
