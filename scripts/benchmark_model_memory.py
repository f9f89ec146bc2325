"""Measures the peak memory of training a large model, as a multiple of the model's size.

    python scripts/benchmark_model_memory.py                      # 25 million parameters
    python scripts/benchmark_model_memory.py --parameters 2e6 --backends local     # a smoke test

The peak is that of the proportional set size, summed over the caller and all of Ray. The idle
size, which is taken off, is the peak of the same run with a tiny model. Linux only.
"""

import argparse
import itertools
import multiprocessing
import tempfile
import time

from speed.family import Family

FEATURES, LAYERS, ROWS, BATCH_SIZE = 64, 4, 2, 1
TINY = 1000


def train(parameters: float, clients: int, checkpoints: bool, options: dict) -> None:
    import torch

    import fedepo

    torch.manual_seed(0)
    width = round((parameters / LAYERS) ** 0.5)
    layers = []
    for shape in itertools.pairwise([FEATURES, *[width] * (LAYERS + 1), 2]):
        layers += [torch.nn.Linear(*shape), torch.nn.ReLU()]
    data = [(torch.randn(ROWS, FEATURES), torch.randint(2, (ROWS,))) for _ in range(clients)]
    with tempfile.TemporaryDirectory() as folder:
        out = folder if checkpoints else None
        fedepo.train(torch.nn.Sequential(*layers[:-1]), data, out=out, **options)


def peak(*arguments: object) -> int:
    process = multiprocessing.get_context("spawn").Process(target=train, args=arguments)
    process.start()
    family = Family([process.pid])
    try:
        while process.is_alive():
            family.watch(starting=False)
            time.sleep(0.02)
    finally:
        family.end()
    if process.exitcode:
        raise SystemExit("The run failed.")
    return family.peak_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parameters", type=float, default=25e6)
    parser.add_argument("--clients", type=int, nargs="+", default=[50])
    parser.add_argument("--backends", nargs="+", default=["local", "ray"])
    parser.add_argument("--losses", nargs="+", default=["exact", "batches"])
    parser.add_argument("--actors", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--checkpoints", action="store_true", help="give each run a folder")
    given = parser.parse_args()
    print("| Back end | Losses | Clients | Idle, GB | Peak, GB | Above idle, in models |")
    print("| --- " * 6 + "|")
    for backend in given.backends:
        options = {"backend": backend, "rounds": given.rounds, "evaluate_every": 3}
        options |= {"actors": given.actors} if backend == "ray" else {}
        idle = peak(TINY, max(given.clients), given.checkpoints, options)
        for losses, clients in itertools.product(given.losses, given.clients):
            batches = {"batch_size": BATCH_SIZE} if losses == "batches" else {}
            most = peak(given.parameters, clients, given.checkpoints, options | batches)
            sizes = f"{idle / 1e9:.2f} | {most / 1e9:.2f}"
            models = (most - idle) / (4 * given.parameters)
            print(f"| {backend} | {losses} | {clients} | {sizes} | {models:.1f} |", flush=True)


if __name__ == "__main__":
    main()
