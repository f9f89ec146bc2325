"""The only way to the job's data. It notes the node of each reader."""

import numpy as np
import ray


def read(folder, name):
    with (folder / "readers").open("a") as readers:
        print(name, ray.get_runtime_context().get_node_id(), file=readers)
    rows = np.load(folder / f"{name}.npy")
    return rows[:, :3], rows[:, 3:]
