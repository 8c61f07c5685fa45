"""Time and peak memory of shrinkage, fusion, the trust check and 100 picks, with 18 attributes."""

import resource
import time

import numpy as np

from liftloop.methods.fusion import Evidence, check_trust, fuse, shrink
from liftloop.methods.selection import plan_tests
from liftloop.simulate.reference import ReferenceScenario


def main():
    for campaigns, tested in [
        (100, 30),
        (2583, 500),
        (2583, 2583),
        (25_000, 5000),
        (25_000, 25_000),
    ]:
        world = ReferenceScenario(campaigns=campaigns, attributes=18, unexplained=0.25)
        tests = world.run(
            world.start(), list(np.random.default_rng(0).choice(campaigns, tested, replace=False))
        )
        frame = world.logs.assign(
            experiment=tests.experiment, experiment_se=np.sqrt(tests.experiment_variance)
        )
        started = time.perf_counter()
        evidence = Evidence.from_frame(frame, attributes=world.attributes)
        shrink(evidence)
        fused = fuse(evidence)
        fused.to_pandas()
        check_trust(fused)
        plan_tests(fused, units_per_test=400, tests=100)
        seconds, peak = (
            time.perf_counter() - started,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        )
        if campaigns > 100:  # the first case pays for imports
            print(
                f"{campaigns:,} campaigns, {tested:,} tested: {seconds:.2f} s, "
                f"process peak {peak:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
