"""Trains the `digits` scenario on Ray three ways, and shows each method's worst client."""

from rich import box
from rich.console import Console
from rich.table import Table

import fedepo

# Each baseline gets the step size, of these, that gives it the lowest worst training loss.
STEP_SIZES = (0.1, 0.3, 1.0, 3.0)


def tuned(name: str) -> dict[str, str | float]:
    def worst_loss(overrides: dict[str, str | float]) -> float:
        local = overrides | {"engine.backend": "local"}
        return fedepo.run("digits", overrides=local).worst_weighted_loss

    grid = [{"algorithm.name": name, "algorithm.step_size": size} for size in STEP_SIZES]
    return min(grid, key=worst_loss) | {"engine.actors": 1}  # packed: the same model, sooner


def main() -> None:
    console = Console()
    table = Table("algorithm", "worst client", box=box.SIMPLE_HEAD)
    for title in ("its training loss", "worst test accuracy"):
        table.add_column(title, justify="right")
    with fedepo.cluster():
        for name in ("epo-al", "fedavg", "subgradient"):
            with console.status(f"Training {name} on Ray"):
                result = fedepo.run("digits", overrides={} if name == "epo-al" else tuned(name))
            console.print(f"{name}: {result.message}", highlight=False, soft_wrap=True)
            worst = result.clients[result.losses.argmax()]
            accuracy = min(client.test_accuracy for client in result.clients)
            table.add_row(name, worst.name, f"{worst.train_loss:.4f}", f"{accuracy:.1%}")
    console.print(table)


if __name__ == "__main__":
    main()
