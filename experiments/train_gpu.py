"""A hand-written training loop over minibatches of stores, run for a grid of penalties.

    python experiments/train_gpu.py --device cuda --alpha 0.5 1 --strength 0.1 1
    tensorboard --logdir runs/train

A run that is interrupted continues from its last epoch. The HParams tab compares the runs.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch.utils.tensorboard import SummaryWriter

import torchdemand as td


def panel_of(rows: pd.DataFrame) -> td.Panel:
    return td.Panel.from_frame(rows, time="week", group="store", item="brand")


def train(
    frame: pd.DataFrame, alpha: float, strength: float, args: argparse.Namespace
) -> dict[str, float]:
    held_out = frame["week"] > frame["week"].max() - 13
    past, folder = frame[~held_out], args.out / f"alpha={alpha:g},strength={strength:g}"
    penalty = td.penalties.AlphaNorm(alpha, strength)
    features = ["store", "brand", "deal", "weather"]
    model = td.SparseDemand(panel_of(past), "units", "price", features, penalty=penalty)
    model.to(args.device)
    whole, test = model.prepare(model.panel), model.prepare(panel_of(frame[held_out]))
    stores = np.array_split(past["store"].unique(), args.batches)
    batches = [model.prepare(panel_of(past[past["store"].isin(each)])) for each in stores]
    optimizer = td.inference.ProximalGradient(model.parameters(), lr=args.lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.epochs)
    parts = {"model": model, "optimizer": optimizer, "schedule": schedule}
    if (checkpoint := folder / "checkpoint.pt").exists():
        for name, state in torch.load(checkpoint, args.device).items():
            parts[name].load_state_dict(state)

    @torch.no_grad()
    def measure() -> dict[str, float]:
        errors = (model(test) - test.target)[test.observed]
        return {
            "objective": float(model.loss(whole) + model.penalty()),
            "holdout_rmse": float(errors.square().mean().sqrt()),
        }

    with SummaryWriter(folder) as writer:
        for epoch in range(schedule.last_epoch, args.epochs):
            for index in np.random.default_rng(epoch).permutation(len(batches)):
                optimizer.zero_grad()
                # Scaled up to the whole data, which the penalty is weighed against.
                model.loss(batches[index], weight=len(batches)).backward()
                optimizer.step()
            schedule.step()
            for name, value in measure().items():
                writer.add_scalar(f"train/{name}", value, epoch)
            torch.save(
                {name: part.state_dict() for name, part in parts.items()}, folder / "next.pt"
            )
            (folder / "next.pt").replace(checkpoint)
        final = {f"final/{name}": value for name, value in measure().items()}
        writer.add_hparams({"alpha": alpha, "strength": strength}, final, run_name=".")
    exact = td.fit(model, model.panel, progress=False).diagnostics.objective
    return {"alpha": alpha, "strength": strength} | final | {"td.fit objective": exact}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--alpha", type=float, nargs="+", default=[0.5, 1.0])
    parser.add_argument("--strength", type=float, nargs="+", default=[0.1, 1.0])
    parser.add_argument("--epochs", type=int, default=400)
    parser.add_argument("--batches", type=int, default=4)
    parser.add_argument("--lr", type=float, default=0.1)
    parser.add_argument("--out", type=Path, default=Path("runs/train"))
    args = parser.parse_args()
    frame = td.simulate.promotions(stores=20).frame
    runs = [train(frame, *each, args) for each in itertools.product(args.alpha, args.strength)]
    print(pd.DataFrame(runs).to_string(index=False))


if __name__ == "__main__":
    main()
