"""Forward Euler on the NumPy back end: y(t + h) = y(t) + h f(t, y). For models with no changes or policies."""

import numpy as np

from epiloop.compiler.backends.numpy import evaluate
from epiloop.compiler.lowering.system import lower
from epiloop.engines.base import Engine


class EulerEngine(Engine):
    options = ("step",)

    def run(self, request):
        system = lower(request.model, request.report)
        graph = system.graph
        shape = (request.runs, request.model.groups)
        states = len(system.states)
        step = request.step(default=0.25)

        def values_of(nodes, time, y):
            known = system.leaves(request.values) | {graph.time: time, graph.side: time}
            found = evaluate(graph, nodes, known | dict(zip(system.variables, y, strict=True)), shape[1])
            return np.array([np.broadcast_to(found[node], shape) for node in nodes])

        y = np.zeros((len(system.variables), *shape))
        y[:states] = values_of(system.initial[:states], 0.0, y)
        steps = 0
        reports = []
        for at, time in enumerate(request.times):
            while steps < round(time / step):
                y += step * values_of(system.rates, steps * step, y)
                steps += 1
            reports.append(values_of(list(system.report.values()), time, y))
            if request.reported is None or request.reported[at]:
                y[states:] = 0  # the other variables count flows since the last report
        return {
            name: column if graph[node].grouped else column[..., 0]
            for (name, node), column in zip(system.report.items(), np.stack(reports, axis=2), strict=True)
        }
