"""What a run is asked to do (`Settings`), and what it may use to do it (`Runtime`)."""

from pathlib import Path

import attrs

from pydra_difusion.method.entry import Entry, Preset
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.support.defaults import B0_THRESHOLD, MAX_DRAWS
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.fields import (
    choice,
    flag,
    integer,
    matching,
    number,
    number_or_auto,
    text,
    word_or_file,
)

METHODS = tuple(REGISTRY)
PRESETS = tuple(dict.fromkeys(name for entry in REGISTRY.values() for name in entry.presets))
DEVICES = ("auto", "cpu", "cuda", "mps")
BVEC_AXES = ("fsl", "image")
#: The settings that only one method takes, and that method.
OWNERS = {name: entry.name for entry in REGISTRY.values() for name in entry.own_settings}

STARTS = ("auto", "shipped", "random")
#: The networks that each choice of `twin_network` stands for.
TWIN_NETWORKS = {"unet": ("unet",), "flat": ("flat",), "both": ("unet", "flat")}
OUTPUT_TYPES = ("auto", "magnitude", "real", "complex")
_SAMPLING = (
    *("detail", "csnr", "t_r", "p", "eta", "adaptive_stop", "flips"),
    *("rician", "coils", "output_type"),
)


def _first_method_with_preset(settings: "Settings") -> str:
    having = (name for name, entry in REGISTRY.items() if settings.preset in entry.presets)
    return next(having, METHODS[0])


@attrs.frozen(kw_only=True)
class Settings:
    """Everything that shapes a result. ``None`` stands for the preset's value.

    Each field has its meaning in ``attrs.fields(Settings).NAME.metadata["help"]``.

    Examples
    --------
    >>> Settings(preset="best").resolved().t_r
    20
    """

    preset: str = choice("default", PRESETS, "The trade-off between run time and quality.")
    method: str = choice(
        attrs.Factory(_first_method_with_preset, takes_self=True), METHODS, "The denoiser."
    )
    seed: int = integer(0, 0, 2**32 - 1, "The random seed for training and sampling.")
    b0_threshold: float = number(
        B0_THRESHOLD, 0, 1000, "The highest b-value that counts as b = 0, in s/mm²."
    )

    steps: int | None = integer(None, 0, 10_000_000, "The maximum number of training steps.")
    batch: int | None = integer(None, 1, 1024, "The number of image crops per training step.")
    crop: int | None = integer(None, 8, 4096, "The side of a crop, in voxels.")
    width: int | None = integer(None, 4, 256, "Channels of the network's first level.")
    depth: int | None = integer(None, 1, 8, "Blocks in each level of the network.")
    learning_rate: float | None = number(None, 1e-7, 1, "The peak learning rate.")
    t_c: int = integer(300, 1, 1000, "T_c: the last diffusion step that is trained.")
    fusion: bool = flag(True, "Use the paper's Fusion process. False uses x' instead.")
    xi: str = choice("di", ("di", "gaussian"), 'ξ: the paper\'s "Di-" noise, or Gaussian noise.')
    align: bool = flag(True, "Allow for head motion while denoising, where that helps.")
    init: str = word_or_file(
        "auto", STARTS, "The initial weights for training: auto, shipped, random, or a model file."
    )
    twin_network: str | None = choice(
        None,
        tuple(TWIN_NETWORKS),
        "The network of the method twin: unet, flat, or a blend of both.",
    )
    stage_1: float = number(1, 0.001, 100, "Multiplies the training steps of DDM2's first stage.")

    detail: float | None = number(
        None, 0, 1, "The fraction of a faint one-voxel lesion's contrast to keep (default: 0.7)."
    )
    csnr: float | None = number(
        None, 0, 10, "Denoising strength: sampling stops at this distance from the raw slice."
    )
    t_r: int | None = integer(None, 1, 1000, "T_r: from this step down, sampling skips no step.")
    p: int | None = integer(None, 1, 1000, "The stride of sampling above T_r.")
    eta: float = number(0, 0, 10, "η: how much noise each reverse step adds.")
    adaptive_stop: bool = flag(True, "False runs the whole chain, whatever csnr is.")
    flips: int | None = integer(None, 1, 4, "Mirrored copies to average; twin takes up to 2.")
    rician: bool | None = flag(
        None, "Remove the Rician noise floor where that is safe (default: on for twin and matched)."
    )
    coils: float | str = number_or_auto(
        "auto",
        1,
        128,
        "The number of coils in a sum-of-squares magnitude; auto uses the background.",
    )
    output_type: str = choice(
        "auto",
        OUTPUT_TYPES,
        "The output for a scan with a phase; auto is complex for a complex file.",
    )

    extent: str = matching(
        "auto",
        r"auto|\d{0,2}[13579]((,\d{0,2}[13579]){2})?",
        "Give one odd number, or three like 5,5,3",
        "The patch size of dwidenoise, in voxels: one odd number, or three.",
    )
    estimator: str = matching(
        "auto", "auto|[Ee]xp[12]", "Give Exp1 or Exp2", "The noise estimator of dwidenoise."
    )

    def __attrs_post_init__(self) -> None:
        for name, owner in OWNERS.items():
            if self.method != owner and getattr(self, name) != "auto":
                raise InputError(
                    name, f"applies only to {owner}", "Use that method, or leave it out"
                )
        if self.preset not in self.entry.presets:
            cause = f"{self.method} has no preset {self.preset!r}"
            method = _first_method_with_preset(self)
            presets = ", ".join(self.entry.presets)
            raise InputError("preset", cause, f"Use method {method!r}, or one of {presets}")
        if (self.width or 0) % (groups := self.recipe.width_multiple):
            cause = f"the {self.preset} network has {groups} groups"
            raise InputError("width", cause, f"Use a multiple of {groups}")
        if self.t_r is not None and self.t_r > self.t_c:
            raise InputError("t_r", f"{self.t_r} is beyond t_c", f"The nearest is {self.t_c}")
        if self.init_file and not self.entry.start_width:
            raise InputError("init", f"{self.method} takes no starting weights", "Leave init out")
        if self.detail and not self.entry.calibrated:
            hint = "Leave detail out, or use the method twin or matched"
            raise InputError("detail", f"{self.method} cannot be held to a share of detail", hint)
        only_a_start = self.twin_network == "flat" and not self.init_file  # it knows no protocol
        if self.steps == 0 and (only_a_start or not self.has_start):
            hint = "Give 1 or more, or start from the shipped U-Net or from a model"
            raise InputError("steps", "0 would leave the network untrained", hint)

    @property
    def init_file(self) -> Path | None:
        """The model to start from, if `init` names one."""
        return None if self.init in STARTS else Path(self.init.rpartition("@")[0])

    @property
    def has_start(self) -> bool:
        """Whether training starts from weights. The shipped ones need a network of their width."""
        shipped = self.entry.start_width
        if not shipped or self.init == "random":
            return False
        width = self.width or self.entry.recipes[self.preset].width
        return bool(self.init_file) or width >= shipped

    @property
    def entry(self) -> Entry:
        """What the registry knows of the method."""
        return REGISTRY[self.method]

    @property
    def recipe(self) -> Preset:
        """The row of the method's table for this preset, these starting weights and network."""
        if self.has_start and not self.init_file:
            start = f"shipped {self.twin_network}"
        else:
            start = "random unet" if self.twin_network == "unet" else "random flat"
        recipes = self.entry.recipes
        return recipes.get(f"{self.preset}, {start}", recipes[self.preset])

    def resolved(self) -> "ResolvedSettings":
        """These settings with every ``None`` replaced by the preset's value."""
        preset = attrs.asdict(self.recipe) | {"t_r": min(self.recipe.t_r, self.t_c)}
        values = attrs.asdict(self)
        values.update({name: preset[name] for name, value in values.items() if value is None})
        return ResolvedSettings(**values)

    def with_method(self, method: str) -> "Settings":
        """Another `method` at this preset or its default one, with this seed, detail and rician."""
        if method == self.method:
            return self
        preset = self.preset if self.preset in REGISTRY[method].presets else "default"
        other = Settings(
            method=method, preset=preset, seed=self.seed, b0_threshold=self.b0_threshold
        )
        return (
            attrs.evolve(other, detail=self.detail, rician=self.rician)
            if other.entry.calibrated
            else other
        )

    def for_training(self) -> "Settings":
        """Without the choices of sampling, so that changing those does not train again."""
        return attrs.evolve(self.sampled_as(Settings(seed=self.seed)), detail=None, rician=None)

    def overruled_by(self, trained: "Settings") -> list[str]:
        """Which of these were chosen, and cannot act on a model that was `trained` otherwise."""
        ours, usual, used = map(attrs.asdict, (self, Settings(), trained.sampled_as(self)))
        return [name for name, value in ours.items() if value not in (usual[name], used[name])]

    def sampled_as(self, other: "Settings") -> "Settings":
        """The training of these settings with the sampling, and its seed, of `other`.

        Either may turn `align` off. This `detail` and `rician` stand unless `other` sets them.
        """
        sampling = {name: getattr(other, name) for name in (*_SAMPLING, "seed")}
        sampling["align"] = self.align and other.align
        for name in ("detail", "rician"):
            if sampling[name] is None:
                sampling[name] = getattr(self, name)
        return Settings(**attrs.asdict(self) | sampling)


class ResolvedSettings(Settings):
    """`Settings` in which nothing is left to the preset. It equals any with the same values."""

    __slots__ = ()

    steps: int
    batch: int
    crop: int
    width: int
    depth: int
    learning_rate: float
    twin_network: str
    detail: float
    csnr: float
    t_r: int
    p: int
    flips: int
    rician: bool

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and attrs.astuple(self) == attrs.astuple(other)

    __hash__ = Settings.__hash__


@attrs.frozen(kw_only=True)
class EvaluationSettings:
    """The choices of an evaluation; the defaults are the protocol's.

    Examples
    --------
    >>> EvaluationSettings(folds=5).folds
    5
    """

    seed: int = integer(0, 0, 2**31 - 2, "The random seed for folds, voxels and tractography.")
    folds: int = integer(3, 2, 10, "Folds of directions in the cross-validation.")
    region_voxels: int = integer(
        300, 1, 100_000, "The maximum number of voxels to fit in a region."
    )
    seed_density: int = integer(2, 1, 10, "Tracking seeds along each side of a voxel.")
    max_seeds: int = integer(2000, 1, 1_000_000, "The maximum number of tracking seeds.")
    draws: int | None = integer(
        None,
        0,
        MAX_DRAWS,
        "Simulated repeats for the uncertainty maps (default: 20, or 0 with the preset fast).",
    )
    dipy_fbc: bool = flag(False, "Also give DIPY's own FBC, which is slow.")
    bvec_axes: str = choice("fsl", BVEC_AXES, "The bvec file's axes: FSL's, or the image's own.")


@attrs.frozen(kw_only=True)
class Runtime:
    """The device, threads and verbosity. No field is compared, so none enters a cache key.

    Examples
    --------
    >>> Runtime(device="cpu", threads=2) == Runtime()
    True
    """

    device: str = choice("auto", DEVICES, "The device that runs the network.", eq=False)
    threads: int | None = integer(
        None, 1, 4096, "Threads per job (default: all available).", eq=False
    )
    precision: str = choice(
        "auto", ("auto", "float32"), "auto is bfloat16 where the hardware has it.", eq=False
    )
    quiet: bool = flag(True, "False shows progress on standard error.", eq=False)
    verbose: bool = flag(False, "Also show each stage's time, and the device.", eq=False)
    label: str | None = text(None, "Names this run in progress, as in 'fold 1 of 3'.", eq=False)
