"""How the heat flow of a fin scatters. For the best fin, add:

--maximise flow --subject-to "mass <= 0.2"
"""

from pathlib import Path

from scipy import stats

import oga_ray as oga

study = oga.Study(
    Path(__file__).parent.parent / "examples/fin.toml",
    vary={"th": [3e-4, 1.5e-3], "L": [0.03, 0.15], "h": stats.norm(25, 3)},
    tolerance=1e-3,
)

if __name__ == "__main__":
    raise SystemExit(oga.run_cli(study, out="results/fin"))
