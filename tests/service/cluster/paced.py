"""`oga`, with runs that cannot end while the file in $GATE is missing.

A slice is one step, and each is stored.
"""

import os
import sys
import time
from pathlib import Path

from oga_ray import cli
from oga_ray.service.cluster import driver, placement
from oga_ray.store import snapshots

submit = driver.Driver._submit


def paced(self, job, resume):
    is_open = Path(os.environ["GATE"]).exists()
    driver.SLICE_SECONDS = 5.0 if is_open else 0.0
    time.sleep(0 if is_open else float(os.environ.get("PAUSE", 0.3)))
    submit(self, job, resume)


if __name__ == "__main__":
    driver.Driver._submit = paced
    driver.SECONDS_PER_SNAPSHOT_BYTE = 0
    snapshots.EVERY_SECONDS = 0
    placement.Placement.device = "cpu"  # Also on a GPU that is only declared.
    sys.exit(cli.main())
