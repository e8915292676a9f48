"""Scans of Bryant's chapter 6 with 1,000 hypotheses, beside carbs's joint GLMB, which has no spawning to do."""

import json
import os
import subprocess
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from skyledger.scenarios import bryant_6
from skyledger.scenarios.planar import COASTING, HALF_SIDE_M, NOISE_M, states_at

_SCANS, _TIMED = 16, 8  # the first are left out, while the hypotheses grow


def run(arguments: Namespace) -> Iterator[str]:
    rng, scene, hypotheses = np.random.default_rng(0), bryant_6.MODEL, bryant_6.CAPS.hypotheses
    scans = [scene.measure(states_at(bryant_6.courses(), scan), rng) for scan in range(1, _SCANS + 1)]
    list(bryant_6.glmb_estimates(scans, rng))
    ends_s = [time.perf_counter() for _ in bryant_6.glmb_estimates(scans, rng)]
    ours_s = float(np.diff(ends_s)[-_TIMED:].mean())
    if arguments.quick or not (python := os.environ.get("CARBS_PYTHON")):
        yield f"GLMB {1e3 * ours_s:.1f} ms a scan. Set CARBS_PYTHON to a Python 3.9 that has carbs, to compare."
        return
    push = scene.acceleration_m_s2 * np.vstack([np.eye(2) / 2, np.eye(2)])
    case = {
        "scans": [measured.tolist() for measured in scans],
        "transition": COASTING.tolist(),
        "process_noise": (push @ push.T).tolist(),
        "measurement_noise": (NOISE_M**2 * np.eye(2)).tolist(),
        "regions": bryant_6.REGIONS.tolist(),
        "birth": bryant_6.BIRTH,
        "options": {
            "prob_detection": scene.detection,
            "prob_survive": bryant_6.SURVIVAL,
            "clutter_rate": scene.clutter,
            "clutter_den": (2 * HALF_SIDE_M) ** -2,
            "req_upd": hypotheses,
            "max_hyps": hypotheses,
        },
    }
    peer = [python, str(Path(__file__).with_name("carbs_glmb.py"))]
    done = subprocess.run(peer, input=json.dumps(case), stdout=subprocess.PIPE, text=True, check=True)
    theirs_s = float(np.mean(json.loads(done.stdout.splitlines()[-1])[-_TIMED:]))
    yield f"GLMB {1e3 * ours_s:.1f} ms a scan; carbs {theirs_s:.1f} s; {theirs_s / ours_s:.0f} times faster"
