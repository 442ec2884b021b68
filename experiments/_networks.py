"""The two image classifiers of the Fashion-MNIST experiment and of the benchmark."""

from torch import Tensor, nn
from torch.optim import SGD, Optimizer

from torchlocal import FeedbackAlignment

BATCH = 128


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


def optimizer_of(model: nn.Module, method: str) -> Optimizer:
    """The one line that differs between backpropagation and the rest."""
    if method == "backpropagation":
        return SGD(model.parameters(), lr=0.01, momentum=0.9)
    return FeedbackAlignment(model, lr=0.01, momentum=0.9, method=method)


def step(model: nn.Module, optimizer: Optimizer, images: Tensor, labels: Tensor) -> Tensor:
    optimizer.zero_grad()
    loss = nn.functional.cross_entropy(model(images), labels)
    loss.backward()
    optimizer.step()
    return loss.detach()
