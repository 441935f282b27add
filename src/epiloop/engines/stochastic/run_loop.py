"""The compiled loop over runs that every stochastic engine shares. An engine supplies only its step.

A step is an `@inner` function that does these in order:

1. Find the hazards: `call_kernel` on `chain.head[0].hazards`. Each is in events a day, except that an engine with
   `fixed_steps` gets the rate for each person where a transition has one.
2. Where the block has `loops`, call `sense`, or policies see nothing. Sensors of flows read `chain.observed`.
3. Call `hold` up to the step's end, and return its status unless that is 0. It reports, and sets the clock, which
   stops short of the end if a rule switches.
4. Change `block.y` with `move`, between `before_moves` and `after_moves`.
"""

from collections.abc import Callable

from epiloop.engines.jit.decorators import entry
from epiloop.engines.runtime.block import Block, Output, Status
from epiloop.engines.stochastic.chain import Chain, report_now
from epiloop.engines.stochastic.checkpoints import Checkpoints, enter, pause
from epiloop.engines.stochastic.rounding import handle_events_rounded

# Advances one run by some time, at most to a limit before which nothing is scheduled. Returns 0, or a failure.
StepFunction = Callable[[Block, Output, Chain, float], int]
RunLoop = Callable[[Block, Output, Chain, Checkpoints, int, int], tuple[int, int]]


def run_loop(step: StepFunction) -> RunLoop:
    """Compile the loop around `step`, which it then calls directly."""

    def advance_runs(
        block: Block, output: Output, chain: Chain, checkpoints: Checkpoints, begin: int, end: int
    ) -> tuple[int, int]:
        """Take runs to the last time of `output`. Returns the first run that did not get there, and why."""
        clock = block.clock[0]
        for run in range(begin, end):
            status = enter(block, chain, checkpoints, run, output.times[-1])
            while not status:
                if block.cancel[0]:
                    status = Status.CANCELLED.value
                elif clock.at_stop:
                    status = handle_events_rounded(block, chain)
                if not status:
                    limit = report_now(block, output)
                    if clock.t >= clock.until:
                        break
                    status = step(block, output, chain, limit)
            if status:
                return run, status
            pause(chain, checkpoints, run)
        return end, 0

    # Machine code is linked by name, so each engine's copy needs its own.
    advance_runs.__qualname__ = f"advance_runs.{step.__module__}.{step.__name__}"
    return entry(advance_runs)
