"""A real multi-node Ray cluster on loopback, in a process of its own that takes orders on standard
input.
"""

import json
import os
import signal
import sys


def main():
    import ray
    from ray._private import state
    from ray.cluster_utils import Cluster

    cluster = Cluster(
        initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False}
    )
    ray.init(address=cluster.address, log_to_driver=False)
    nodes = {}

    def add(cpus, gpus=0, kind=None):
        declared = {
            "resources": {f"accelerator_type:{kind}": 1},
            "labels": {"ray.io/accelerator-type": kind},
        }
        node = cluster.add_node(num_cpus=cpus, num_gpus=gpus, **declared if kind else {})
        nodes[node.node_id] = node
        return node.node_id

    orders = {
        "address": lambda: cluster.address,
        "add": add,
        "remove": lambda node_id: cluster.remove_node(nodes.pop(node_id), allow_graceful=False),
        "actors": lambda: {
            a["Name"]: a["Pid"] for a in state.actors().values() if a["State"] == "ALIVE"
        },
        "kill": lambda pid: os.kill(pid, signal.SIGKILL),
    }
    try:
        for line in sys.stdin:
            name, *arguments = json.loads(line)
            # One write, on a line of its own: a thread of Ray's prints here too, just when a node
            # has died.
            os.write(
                sys.stdout.fileno(), f"\nANSWER {json.dumps(orders[name](*arguments))}\n".encode()
            )
    finally:
        ray.shutdown()
        cluster.shutdown()


if __name__ == "__main__":
    main()
