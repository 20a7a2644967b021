import signal
import tempfile

import torch
from lightning import pytorch as pl

from lazygp_jax.integrations.lightning import LazyGPCallback
from tests.support.frameworks.task import STEPS, X, squared_error

metric = squared_error


class Model(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.zeros(1))

    def training_step(self, x):
        return ((self.w * x - x) ** 2).mean()

    def validation_step(self, x):
        self.log("val_loss", ((self.w * x - x / 2) ** 2).mean(), sync_dist=True)

    def on_validation_end(self):
        trainer = self.trainer
        if not trainer.sanity_checking and trainer.global_step:
            step = trainer.global_step if trainer.max_steps > 0 else trainer.current_epoch + 1
            self.watch.see(step, predict(self))

    def configure_optimizers(self):
        sgd = torch.optim.SGD(self.parameters(), self.rate, momentum=0.3)
        if not self.plateau:
            return sgd
        halving = torch.optim.lr_scheduler.ReduceLROnPlateau(sgd, "min", 0.5, 0, threshold=0.99)
        return {"optimizer": sgd, "lr_scheduler": {"scheduler": halving, "monitor": "val_loss"}}


def fit(watch, rate=1, steps=STEPS, patience=None, after=None, plateau=False, keep=False, **more):
    model = after or Model()
    model.watch, model.plateau = watch, plateau
    model.rate = 0.02 * rate * more.get("accumulate_grad_batches", 1)
    ours = LazyGPCallback()
    callbacks = [ours] * watch.ours
    callbacks += [pl.callbacks.EarlyStopping("val_loss", patience=patience)] if patience else []
    if keep:
        folder = watch.__dict__.setdefault("folder", tempfile.TemporaryDirectory()).name
        callbacks.append(pl.callbacks.ModelCheckpoint(folder, monitor="val_loss"))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    more = {"max_epochs": steps, "accelerator": "cpu", "enable_checkpointing": keep} | quiet | more
    trainer = pl.Trainer(callbacks=callbacks, **more)
    data = torch.utils.data.DataLoader(X, 4)
    if trainer.world_size > 1:  # each rank has half of each batch, in order
        data = Halves()
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(model, data, torch.utils.data.DataLoader(X, 16), ckpt_path=ours.checkpoint)
    finally:
        signal.signal(signal.SIGINT, on_ctrl_c)  # Lightning ignores the next
    return Model.load_from_checkpoint(callbacks[-1].best_model_path) if keep else model


class Halves:
    def __len__(self):
        return 4

    def __iter__(self):
        return iter(torch.tensor(X[torch.distributed.get_rank() :: 2]).split(2))


def predict(model):
    return X * model.w.item()


def load(folder, is_best):
    return predict(Model.load_from_checkpoint(folder / ("best.ckpt" if is_best else "last.ckpt")))
