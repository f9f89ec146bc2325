"""A two-node Ray cluster on this machine. Run it with `private_ray_environment`.

It writes its address and its worker node's id to the file given. A line on standard input
removes the worker node, without warning; the end of the input ends the cluster.
"""

import json
import sys
from pathlib import Path

from ray.cluster_utils import Cluster

NODE = {"num_cpus": 1, "resources": {"TPU": 0}, "object_store_memory": 100 * 2**20}
#: By default Ray takes half a minute to declare a silent node dead.
WATCHFUL = {"health_check_period_ms": 500, "health_check_initial_delay_ms": 0}

if __name__ == "__main__":
    file = Path(sys.argv[1])
    cluster = Cluster()
    head = cluster.add_node(**NODE, include_dashboard=False, _system_config=WATCHFUL)
    worker = cluster.add_node(**NODE)
    facts = {
        "address": cluster.address,
        "head": head.node_id,
        "worker": worker.node_id,
        "raylet_port": worker.node_manager_port,
    }
    file.with_suffix(".partial").write_text(json.dumps(facts))
    file.with_suffix(".partial").replace(file)
    for _ in sys.stdin:
        cluster.remove_node(worker, allow_graceful=False)
    cluster.shutdown()
