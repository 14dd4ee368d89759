import json
import re
import sys
import urllib.parse

from oga_ray.service.cluster.head import is_listening
from tests.service.cluster.test_jobs import get
from tests.support import ROOT, command, flags, wait_until


def test_every_query_of_the_dashboard_returns_data(serve, background, tmp_path):
    (tmp_path / "cluster").mkdir()
    (configuration := tmp_path / "cluster/prometheus.yml").write_text(
        (ROOT / "cluster/prometheus.yml").read_text()
    )
    serve(
        sys.executable, "-m", "oga_ray.service.cluster.head", "--state", state := tmp_path / ".ray"
    )
    wait_until((state / "env").exists, 240)
    places = f"--config.file={configuration}", f"--storage.tsdb.path={tmp_path}/data"
    serve("prometheus", *places, "--web.listen-address=127.0.0.1:9090")
    exported = command("bash", "-c", f"source {state}/env && env -0").stdout
    env = dict(line.split("=", 1) for line in exported.split("\0") if line)
    grid = flags(
        "oga sweep --problem sines --dim 2 --neurons 64 --workers 1 --threads 1 --seeds 0..9999"
    )
    sweep = background(*grid, "--out", out := tmp_path / "out", env=env)
    wait_until(lambda: is_listening(9090))

    def ask(path, **parameters):
        return json.loads(
            get(f"http://127.0.0.1:9090/api/v1/{path}?{urllib.parse.urlencode(parameters)}")
        )["data"]

    dashboard = json.loads((ROOT / "cluster/grafana.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    ((metric, label),) = re.findall(
        r"label_values\((\w+), (\w+)\)", json.dumps(dashboard["templating"])
    )[:1]

    def values():
        found = [
            ask("query", query=query.replace("$sweep", str(out)))["result"] for query in queries
        ]
        return (
            all(found)
            and float(found[0][0]["value"][1]) > 0
            and [float(each[0]["value"][1]) for each in found]
        )

    sweep.wait_for("] sines")
    done, failed, left, speed, error = sweep.wait_for(values)
    assert (done + left, failed) == (10_000, 0) and speed > 0 and 0 < error < 1
    assert ask(f"label/{label}/values", **{"match[]": metric}) == [str(out)]
