"""Train LoRA adapters for the worst group, and save them with their certified head: python -m examples.with_lora

It needs transformers and peft. For several processes on CPUs: torchrun --nproc-per-node 2 -m examples.with_lora
"""

import os
from pathlib import Path

import torch
import torch.distributed as dist
from peft import LoraConfig, get_peft_model, get_peft_model_state_dict, set_peft_model_state_dict
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import torch_ct
from examples.tokens import sentences, tiny_bert


def main(
    folder: Path = Path("runs/lora"), epochs: int = 4, resume: bool = False, autocast: torch.dtype | None = None
) -> torch_ct.LoopResult:
    """Afterwards, `PeftModel.from_pretrained(tiny_bert(), folder)` is the certified model."""
    # The task type makes PEFT train the head, and save it with the adapters. So does modules_to_save=["classifier"].
    model = get_peft_model(tiny_bert(), LoraConfig(task_type="SEQ_CLS", r=4, target_modules="all-linear"))
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=1e-2)
    rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    train, validation = sentences(512, seed=0)[rank::size], sentences(400, seed=1)[rank::size]

    wrapped = DistributedDataParallel(model) if size > 1 else model
    loop = torch_ct.GroupDROLoop(wrapped, DataLoader(train, 32, shuffle=True), DataLoader(validation, 128))
    if resume:
        saved = torch.load(folder / "checkpoint.pt")
        set_peft_model_state_dict(model, saved["adapters"])
        optimizer.load_state_dict(saved["optimizer"])
        loop.load_state_dict(saved["loop"])

    def save_checkpoint(_: object) -> None:
        if rank == 0:
            states = {"optimizer": optimizer.state_dict(), "loop": loop.state_dict()}
            torch.save(states | {"adapters": get_peft_model_state_dict(model)}, folder / "checkpoint.pt")

    folder.mkdir(parents=True, exist_ok=True)
    result = loop.fit(optimizer, epochs, autocast=autocast, on_epoch_end=save_checkpoint)
    model.save_pretrained(folder, is_main_process=rank == 0)
    return result


if __name__ == "__main__":
    if "WORLD_SIZE" in os.environ:
        dist.init_process_group("gloo")
    print(main())
