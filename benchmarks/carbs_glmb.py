"""The peer's side of the spawning case. It runs under the Python that has carbs: JSON in, seconds for each scan out."""

import json
import sys
import time

import numpy as np
from carbs.swarm_estimator.tracker import JointGeneralizedLabeledMultiBernoulli
from gncpy.filters import KalmanFilter
from serums.models import GaussianMixture


def main() -> None:
    case = json.load(sys.stdin)
    kalman = KalmanFilter(meas_noise=np.array(case["measurement_noise"]))
    kalman.set_state_model(state_mat=np.array(case["transition"]))
    kalman.set_measurement_model(meas_mat=np.eye(2, 4))
    kalman.proc_noise = np.array(case["process_noise"])
    births = [GaussianMixture([np.c_[mean]], [100 * np.eye(4)], weights=[1.0]) for mean in case["regions"]]
    tracker = JointGeneralizedLabeledMultiBernoulli(
        rng=np.random.default_rng(0),
        in_filter=kalman,
        birth_terms=[(birth, case["birth"]) for birth in births],
        **case["options"],
    )
    seconds = []
    for scan, measured in enumerate(case["scans"]):
        start_s = time.perf_counter()
        tracker.predict(scan)
        tracker.correct(scan, [np.c_[point] for point in measured])
        tracker.cleanup(enable_extract=False)
        seconds.append(time.perf_counter() - start_s)
    print(json.dumps(seconds))


if __name__ == "__main__":
    main()
