"""Worst-group training with the Hugging Face Trainer: python -m examples.with_trainer

It needs transformers and accelerate. For several processes: torchrun --nproc-per-node 2 -m examples.with_trainer
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader
from transformers import Trainer, TrainerCallback, TrainingArguments

import torch_ct
from examples.tokens import sentences, tiny_bert


class GroupDROTrainer(Trainer):
    loop: torch_ct.GroupDROLoop

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        outputs = model(**{key: value for key, value in inputs.items() if key not in ("labels", "groups")})
        loss = self.loop.loss(F.cross_entropy(outputs.logits, inputs["labels"], reduction="none"), inputs["groups"])
        return (loss, outputs) if return_outputs else loss


class LoopCallback(TrainerCallback):
    def __init__(self, loop: torch_ct.GroupDROLoop) -> None:
        self.loop = loop

    def on_epoch_end(self, args, state, control, **kwargs):
        self.loop.end_epoch()

    def on_save(self, args, state, control, **kwargs):
        if state.is_world_process_zero:
            torch.save(self.loop.state_dict(), f"{args.output_dir}/checkpoint-{state.global_step}/loop.pt")


def main(output_dir: str = "runs/trainer", checkpoint: str | None = None, **options: Any) -> torch_ct.LoopResult:
    """`options` go to TrainingArguments, such as `bf16=True`. The finished model is saved in `output_dir`."""
    model, train, validation = tiny_bert(), sentences(512, seed=0), sentences(400, seed=1)
    usual = {"num_train_epochs": 4, "per_device_train_batch_size": 32, "learning_rate": 1e-2, "save_strategy": "epoch"}
    # By default, the Trainer would drop "groups" as an unused column.
    arguments = TrainingArguments(output_dir, remove_unused_columns=False, **usual | options)
    trainer = GroupDROTrainer(model, arguments, train_dataset=train)
    trainer.model_accepts_loss_kwargs = False  # so that it averages the loss over accumulated batches

    share = slice(arguments.process_index, None, arguments.world_size)
    loaders = (DataLoader(rows[share], 128, collate_fn=trainer.data_collator) for rows in (train, validation))
    trainer.loop = loop = torch_ct.GroupDROLoop(model, *loaders, process_group=torch.distributed.group.WORLD)
    trainer.add_callback(LoopCallback(loop))
    if checkpoint is not None:
        loop.load_state_dict(torch.load(f"{checkpoint}/loop.pt"))
    trainer.train(checkpoint)

    trainer.accelerator.unwrap_model(model, keep_fp32_wrapper=False)  # certify the model as it is saved: no autocast
    result = loop.finish()
    trainer.save_model()
    return result


if __name__ == "__main__":
    print(main())
