"""How hard each loss of a recipe's stage pulls on the bundled fill, as Markdown. The discriminators are untrained."""

import argparse
import tempfile
from collections import defaultdict
from itertools import islice
from pathlib import Path

import numpy as np
import torch

import lilac_codec
from lilac_codec.training.batches import Batches
from lilac_codec.training.recipe import DataSettings, load_recipe
from lilac_codec.training.sources import open_corpus
from lilac_codec.training.task import Step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="+", help="as for `lilac train`")
    parser.add_argument("--recipe", default="compact-fill")
    parser.add_argument("--stage", help="by default the last")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="changes the recipe")
    parser.add_argument("--batches", type=int, default=10)
    arguments = parser.parse_args()
    recipe = load_recipe(arguments.recipe, arguments.set)
    stage = recipe.stages[recipe.stage_index(arguments.stage) if arguments.stage else -1]
    torch.manual_seed(0)
    model = lilac_codec.load().model.requires_grad_(False)
    task, weights = recipe.task_type(model, stage), list(model.fill.requires_grad_(True).parameters())
    values, norms = defaultdict(list), defaultdict(list)
    with tempfile.TemporaryDirectory() as cache:
        corpus = open_corpus(arguments.data, DataSettings(), Path(cache))
        batches = Batches(recipe.task_type, corpus, stage, 0, range(stage.batch_size)).from_step(0, workers=0)
        for index, batch in enumerate(islice(batches, arguments.batches)):
            for name, term in task.losses(batch, Step(index)).terms.items():
                if term.requires_grad:
                    gradients = torch.autograd.grad(term, weights, retain_graph=True, materialize_grads=True)
                    values[name].append(term.item())
                    norms[name].append(torch.stack([each.norm() for each in gradients]).norm().item())
    print("| Loss, weighted | Median value | Median norm of its gradient |\n|---|---|---|")
    for name in sorted(norms, key=lambda name: -np.median(norms[name])):
        print(f"| `{name}` | {np.median(values[name]):.3f} | {np.median(norms[name]):.2f} |")


if __name__ == "__main__":
    main()
