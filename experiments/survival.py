"""Kill a quench and a search at 20 random moments each, and compare with undisturbed runs:

python -m experiments.survival
"""

import random
import signal
import tempfile
import time
from pathlib import Path

from tests.runs.processes import launch, record, rows, wait_until

RUNS = {
    "quench": [
        "quench",
        "--from",
        "ising(h=1.5)",
        "--model",
        "ising(h=0.1)",
        "--overlap",
        6,
        "--time",
        12,
        "--observe",
        "X",
    ],
    "ground": ["ground", "--model", "ising(h=1) + 0.1*XY", "--width", 10, "--starts", 12],
}
STOPS = [signal.SIGKILL] * 20 + [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1]


def survive(words, root, rng):
    steady, broken = root / "steady", root / "broken"
    assert launch(*words, "--out", steady).wait() == 0
    for count, number in enumerate(rng.sample(STOPS, len(STOPS))):
        # With checkpoints this close, many kills land inside a write.
        process = launch(
            *(["resume", broken] if count else [*words, "--out", broken]),
            "--checkpoint-every",
            0.03,
        )
        goal = max(rows(broken) + 1, int(rows(steady) * (count + rng.random()) / (len(STOPS) + 8)))
        wait_until(lambda goal=goal: rows(broken) >= goal, process)
        time.sleep(0.03 * rng.random())
        process.send_signal(number)
        process.communicate()
        assert process.returncode == (-number if number == signal.SIGKILL else 128 + number), (
            process.returncode
        )
    assert launch("resume", broken).wait() == 0
    assert record(broken) == record(steady)
    return rows(steady), len(record(steady)[1])


if __name__ == "__main__":
    for name, words in RUNS.items():
        with tempfile.TemporaryDirectory() as folder:
            lines, points = survive(words, Path(folder), random.Random(0))
        print(
            f"{name}: {len(STOPS)} stops, and {lines} rows "
            f"and {points} TensorBoard points equal bit for bit",
            flush=True,
        )
