"""What a run is asked to do (`Settings`), and what it may use to do it (`Runtime`)."""

from typing import Any, Self

import attrs

from pydra_difusion.errors import refusal
from pydra_difusion.fields import choice, flag, number

METHODS = ("twin", "paper")
PRESETS = ("fast", "default", "best", "published")
DEVICES = ("auto", "cpu", "cuda", "mps")
B0_THRESHOLD = 50.0
REGION_NAMES = (
    "brain",
    "background",
    "white_matter",
    "response",
    "callosum",
    "semiovale",
    "seed",
    "target",
)

_BY_METHOD: dict[str, dict[str, float]] = {
    "twin": {"batch": 8, "crop": 32, "learning_rate": 0.025, "csnr": 1, "t_r": 20, "p": 140},
    "paper": {"batch": 8, "crop": 32, "learning_rate": 0.025, "csnr": 0.04, "t_r": 50, "p": 10},
}
_BY_PRESET: dict[tuple[str, str], dict[str, float]] = {
    ("twin", "fast"): {"steps": 120, "width": 32, "depth": 1, "flips": 1, "batch": 6},
    ("twin", "default"): {"steps": 700, "width": 48, "depth": 1, "flips": 2},
    ("twin", "best"): {"steps": 2000, "width": 64, "depth": 2, "flips": 2},
    ("paper", "fast"): {"steps": 300, "width": 16, "depth": 1, "flips": 1},
    ("paper", "default"): {"steps": 1000, "width": 16, "depth": 2, "flips": 4},
    ("paper", "best"): {"steps": 6000, "width": 32, "depth": 2, "flips": 4},
    ("paper", "published"): {
        "steps": 100_000,
        "width": 32,
        "depth": 2,
        "flips": 4,
        "batch": 32,
        "crop": 4096,  # whole slices
        "learning_rate": 1e-4,
    },
}
_SAMPLING = ("csnr", "t_r", "p", "eta", "adaptive_stop", "flips", "rician")


def _implied_method(settings: "Settings") -> str:
    return "paper" if settings.preset == "published" else "twin"


@attrs.frozen(kw_only=True)
class Settings:
    """Everything that shapes a result. ``None`` stands for the preset's value.

    >>> Settings(preset="fast", csnr=0.8).resolved().steps
    120
    """

    preset: str = choice("default", *PRESETS)
    method: str = choice(attrs.Factory(_implied_method, takes_self=True), *METHODS)
    seed: int = number(0, 0, 2**32 - 1, whole=True)
    b0_threshold: float = number(B0_THRESHOLD, 0, 1000)

    steps: int | None = number(None, 1, 10_000_000, whole=True)
    batch: int | None = number(None, 1, 1024, whole=True)
    crop: int | None = number(None, 8, 4096, whole=True)
    width: int | None = number(None, 4, 256, whole=True)
    depth: int | None = number(None, 1, 8, whole=True)
    learning_rate: float | None = number(None, 1e-7, 1)
    t_c: int = number(300, 1, 1000, whole=True)
    fusion: bool = flag(True)
    xi: str = choice("di", "di", "gaussian")

    csnr: float | None = number(None, 0, 10)
    t_r: int | None = number(None, 1, 1000, whole=True)
    p: int | None = number(None, 1, 1000, whole=True)
    eta: float = number(0, 0, 10)
    adaptive_stop: bool = flag(True)
    flips: int | None = number(None, 1, 4, whole=True)
    rician: bool = flag(False)

    def __attrs_post_init__(self) -> None:
        if self.preset == "published" and self.method != "paper":
            raise refusal("preset", "'published' is the paper's network", "Use method 'paper'")
        if self.preset == "published" and (self.width or 32) % 32:
            raise refusal("width", "the published network has 32 groups", "Use a multiple of 32")
        if self.t_r is not None and self.t_r > self.t_c:
            raise refusal("t_r", f"{self.t_r} is beyond t_c", f"The nearest is {self.t_c}")

    def resolved(self) -> Any:
        """These settings with every ``None`` replaced by the preset's value."""
        preset = _BY_METHOD[self.method] | _BY_PRESET[self.method, self.preset]
        preset["t_r"] = min(preset["t_r"], self.t_c)
        missing: dict[str, Any] = {k: v for k, v in preset.items() if getattr(self, k) is None}
        return attrs.evolve(self, **missing)

    def for_training(self) -> Self:
        """Without the choices of sampling, so that changing those does not train again."""
        return self.sampled_as(Settings(seed=self.seed))

    def sampled_as(self, other: "Settings") -> Self:
        """The training of these settings with the sampling, and its seed, of `other`."""
        return attrs.evolve(self, **{k: getattr(other, k) for k in (*_SAMPLING, "seed")})


@attrs.frozen(kw_only=True)
class EvaluationSettings:
    """The choices of an evaluation; the defaults are the protocol's."""

    seed: int = number(0, 0, 2**31 - 2, whole=True)
    folds: int = number(3, 2, 10, whole=True)
    region_voxels: int = number(300, 1, 100_000, whole=True)
    seed_density: int = number(2, 1, 10, whole=True)
    max_seeds: int = number(2000, 1, 1_000_000, whole=True)
    dipy_fbc: bool = flag(False)


@attrs.frozen(kw_only=True)
class Runtime:
    """Where and how loudly to compute. No field is compared, so none enters a cache key."""

    device: str = choice("auto", *DEVICES, eq=False)
    threads: int | None = number(None, 1, 4096, whole=True, eq=False)
    precision: str = choice("auto", "auto", "float32", eq=False)
    quiet: bool = flag(True, eq=False)
