"""What the scripts share: where their figures, numbers and logs go."""

import argparse
import importlib
import json
import pkgutil
import shutil
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from matplotlib.figure import Figure
from PIL import Image

from torchlocal import Monitor
from torchlocal.plots import style


class Run:
    """One run of one script. In `quick` mode it takes seconds, and shows its claim roughly.

    A quick run of a slow rule makes `haste` times fewer updates, each that much larger.
    """

    def __init__(self, folder: Path, quick: bool = False) -> None:
        self.folder, self.quick = folder, quick
        self.haste = 20 if quick else 1
        self._numbers: dict[str, Any] = {}
        self._monitors: dict[str, Monitor] = {}
        shutil.rmtree(folder / "tensorboard", ignore_errors=True)  # or two runs' curves overlap
        folder.mkdir(parents=True, exist_ok=True)

    def monitor(self, name: str, **options: Any) -> Monitor:
        """The TensorBoard run called `name`."""
        if name not in self._monitors:
            options.setdefault("pictures_every", 0)
            self._monitors[name] = Monitor(self.folder / "tensorboard" / name, **options)
        return self._monitors[name]

    def figure(self, name: str, figure: Figure) -> None:
        """Write `name`.png, and log it."""
        pixels, writer = style.pixels(figure), self.monitor("figures").writer
        Image.fromarray(pixels).save(self.folder / f"{name}.png")
        if writer:
            writer.add_image(name, pixels, 0, dataformats="HWC")

    def numbers(self, **values: Any) -> None:
        """Add to numbers.json."""
        self._numbers |= values
        text = json.dumps(self._numbers, indent=1, default=lambda value: value.tolist())
        (self.folder / "numbers.json").write_text(text + "\n", encoding="utf-8")

    def close(self) -> None:
        for monitor in self._monitors.values():
            monitor.close()


def scripts(package: ModuleType) -> list[str]:
    """The names of the scripts in `package`."""
    modules = pkgutil.iter_modules(package.__path__)
    names = (module.name for module in modules if not module.ispkg)
    return sorted(name for name in names if name != "harness" and not name.startswith("_"))


def execute(package: ModuleType, name: str, context: Any) -> None:
    """Run one script from a fixed seed, and undo what it did to torch's settings."""
    main: Callable[[Any], None] = importlib.import_module(f"{package.__name__}.{name}").main
    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    torch.manual_seed(0)
    try:
        main(context)
    finally:
        context.close()
        torch.set_default_dtype(dtype)
        torch.set_num_threads(threads)


def arguments(package: ModuleType, out: str) -> argparse.Namespace:
    """The command line that both packages of scripts share."""
    known = scripts(package)
    parser = argparse.ArgumentParser(f"python -m {package.__name__}", description=package.__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="a rough run of a few seconds")
    parser.add_argument("--out", type=Path, default=Path(out), help=f"default: {out}")
    chosen = parser.parse_args()
    for name in set(chosen.names) - set(known):
        parser.error(f"there is no script {name!r}; choose from {', '.join(known)}")
    chosen.names = chosen.names or known
    return chosen
