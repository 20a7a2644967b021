import gc
import math
import tempfile

import torch
import transformers
from safetensors.torch import load_file

from lazygp_jax.integrations.transformers import LazyGPCallback
from tests.support.frameworks.task import STEPS, VALID, X, squared_error

metric = squared_error


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.zeros(1))

    def forward(self, x, labels):
        return {"loss": ((self.w * x - labels) ** 2).mean()}


def trainer_for(folder, callbacks=(), model=None, **more):
    def rows(labels):
        pairs = zip(torch.tensor(X), torch.tensor(labels), strict=True)
        return [{"x": x, "labels": y} for x, y in pairs]

    settings = {"eval_strategy": "epoch", "per_device_train_batch_size": 4, "use_cpu": True}
    settings |= {"report_to": [], "disable_tqdm": True, "logging_strategy": "no"}
    return transformers.Trainer(
        **({"model": model} if model else {"model_init": lambda: Model()}),
        args=transformers.TrainingArguments(folder, **settings | more),
        train_dataset=rows(X),
        eval_dataset=rows(VALID),
        callbacks=list(callbacks),
    )


def fit(watch, rate=1, steps=STEPS, patience=None, after=None, keep=False, **more):
    class See(transformers.TrainerCallback):
        def on_step_end(self, *_, **__):
            self.has_trained = True

        def on_evaluate(self, args, state, control, model, **_):
            by_steps = args.eval_strategy == "steps"
            step = state.global_step / state.eval_steps if by_steps else state.epoch
            if vars(self).pop("has_trained", False):
                watch.see(math.ceil(step), predict(model))

    ours = LazyGPCallback()
    callbacks = [ours] * watch.ours + [See()]
    callbacks += [transformers.EarlyStoppingCallback(patience)] if patience else []
    if patience or keep:
        best = {"load_best_model_at_end": True, "metric_for_best_model": "loss"}
        more = best | {"save_strategy": "epoch", "save_total_limit": 1} | more
    rate *= 0.07 * more.get("gradient_accumulation_steps", 1)
    with tempfile.TemporaryDirectory() as folder:
        more |= {"num_train_epochs": steps, "learning_rate": rate}
        trainer = trainer_for(folder, callbacks, after or Model(), **more)
        gc.freeze()  # the trainer collects garbage, which would take most of these tests' time
        try:
            trainer.train(resume_from_checkpoint=ours.checkpoint)
        finally:
            gc.unfreeze()
        trainer.remove_callback(See)
        trainer.evaluate()  # it is no step
    return trainer.model


def predict(model):
    return X * model.w.item()


def load(folder, is_best):
    kept = sorted(folder.glob("checkpoint-*"), key=lambda path: int(path.name.split("-")[1]))
    assert len(kept) <= 2
    return X * load_file(kept[0 if is_best else -1] / "model.safetensors")["w"].item()
