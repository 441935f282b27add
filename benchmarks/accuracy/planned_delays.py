"""Check the roots under MPC against disturbed runs: python -m benchmarks.accuracy.planned_delays"""

import math
import sys
from pathlib import Path

import epiloop

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from planned_loops import disturbed_run, leading_root, planned


def check(name):
    model = planned({"extends": name}, review=7, horizon=70)
    found = epiloop.analyze(model).closed_loop
    print(f"{name}: critical delay {found.critical_delay:.2f} days")
    for share in (0.9, 1.1):
        delay = share * found.critical_delay
        linear = found._loop.with_delay(delay).roots[0]
        resting, swinging = disturbed_run(model, found.state, delay, 50, 60)
        run = leading_root(swinging[10:], 7)
        print(
            f"  at {share} times: growth {linear.real:.4f} a day, and in the run {run.real:.4f};",
            f"period {math.tau / linear.imag:.1f} days, and {math.tau / run.imag:.1f};",
            f"rest {resting[-1] / found.state['I'] - 1:+.2%} from the equilibrium",
            flush=True,
        )
        assert (run.real < 0) == (share < 1)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("sis", "seirs"):
        check(name)
