"""The models of the experiments and benchmarks on networks, and one step of their training."""

from contextlib import nullcontext
from itertools import pairwise

from torch import Tensor, nn
from torch.optim import SGD, Optimizer
from torch.utils.checkpoint import checkpoint

from torchlocal import FeedbackAlignment, LocalLoss

BATCH = 128
HEADS = {"LocalLoss": "learned", "LocalLoss, fixed heads": "fixed"}


def mlp() -> nn.Module:
    hidden = (nn.Linear(784, 800), nn.ReLU(), nn.Linear(800, 800), nn.ReLU())
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(800, 10))


def cnn() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(512, 128), nn.ReLU(), nn.Linear(128, 10)),
    )


MODELS = {"MLP": mlp, "CNN": cnn}


class Transformer(nn.Module):
    """Torch's encoder layers, which put each token into one of ten classes."""

    def __init__(self, depth: int, width: int, checkpoints: bool) -> None:
        super().__init__()
        self.embedding, self.checkpoints = nn.Embedding(256, width), checkpoints
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(depth)
        )
        self.top = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10), nn.Flatten(0, 1))

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.embedding(tokens)
        for layer in self.layers:
            x = checkpoint(layer, x, use_reentrant=False) if self.checkpoints else layer(x)
        logits: Tensor = self.top(x)
        return logits


def blocks_of(model: nn.Module) -> list[nn.Module]:
    """A transformer's layers, or the last module of each hidden layer of a classifier."""
    if isinstance(model, Transformer):
        return list(model.layers)
    parts = list(model.children())
    return [
        part
        for part, after in pairwise(parts)
        if isinstance(part, nn.ReLU | nn.MaxPool2d) and not isinstance(after, nn.MaxPool2d)
    ]


def optimizer_of(model: nn.Module, method: str) -> Optimizer:
    """The one line that differs between backpropagation and the rest."""
    if method in ("backpropagation", "checkpointing"):
        return SGD(model.parameters(), lr=0.01, momentum=0.9)
    if method in HEADS:
        return LocalLoss(model, blocks_of(model), 10, lr=0.01, momentum=0.9, heads=HEADS[method])
    return FeedbackAlignment(model, lr=0.01, momentum=0.9, method=method)


def step(model: nn.Module, optimizer: Optimizer, images: Tensor, labels: Tensor) -> Tensor:
    optimizer.zero_grad()
    with optimizer.targets(labels) if isinstance(optimizer, LocalLoss) else nullcontext():
        loss = nn.functional.cross_entropy(model(images), labels.flatten())
    loss.backward()
    optimizer.step()
    return loss.detach()
