"""Worst-group training with the Hugging Face Trainer: python -m examples.with_trainer

It needs transformers and accelerate. The model is a tiny BERT with random weights, so nothing is downloaded.
"""

import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

import torch_ct


class GroupDROTrainer(Trainer):
    def __init__(self, model: torch.nn.Module, num_groups: int, **kwargs) -> None:
        # As a submodule, the criterion is checkpointed with the model and stays still during evaluation.
        self.criterion = model.criterion = torch_ct.GroupDROLoss(num_groups)
        super().__init__(model, **kwargs)
        self.model_accepts_loss_kwargs = False  # so that the Trainer averages the loss over accumulated batches

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        outputs = model(**{key: value for key, value in inputs.items() if key not in ("labels", "groups")})
        loss = self.criterion(F.cross_entropy(outputs.logits, inputs["labels"], reduction="none"), inputs["groups"])
        return (loss, outputs) if return_outputs else loss


def sentences(count: int) -> list[dict[str, torch.Tensor]]:
    """Random tokens, one of which gives the label. The first token agrees with it nine times in ten: a shortcut."""
    labels = torch.arange(count) % 2
    shortcuts = torch.where(torch.rand(count) < 0.9, labels, 1 - labels)
    tokens = torch.randint(5, 20, (count, 6))
    tokens[:, 0] = 1 + shortcuts
    tokens[torch.arange(count), torch.randint(1, 6, (count,))] = 3 + labels
    return [
        {"input_ids": t, "labels": y, "groups": 2 * y + s} for t, y, s in zip(tokens, labels, shortcuts, strict=True)
    ]


def main(output_dir: str = "runs/trainer") -> torch_ct.Certificate:
    torch.manual_seed(0)
    data = sentences(512)
    config = BertConfig(vocab_size=20, hidden_size=16, num_hidden_layers=1, num_attention_heads=2, intermediate_size=32)
    model = BertForSequenceClassification(config)
    arguments = TrainingArguments(
        output_dir,
        num_train_epochs=4,
        per_device_train_batch_size=32,
        learning_rate=1e-2,
        remove_unused_columns=False,  # or the Trainer drops "groups"
        report_to="none",
    )
    GroupDROTrainer(model, num_groups=4, args=arguments, train_dataset=data).train()
    return torch_ct.refit_head(model, DataLoader(data, batch_size=128)).certificate


if __name__ == "__main__":
    print(main())
