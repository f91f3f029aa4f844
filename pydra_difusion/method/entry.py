"""What is known of a denoiser without loading it. Nothing here imports NumPy or torch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import attrs

#: The share of a faint one-voxel change that is kept by default.
DETAIL = 0.7


@attrs.frozen(kw_only=True)
class Muon:
    """The constants of that optimiser. The defaults suit training from scratch."""

    momentum: float = 0.9
    iterations: int = 5  # of Newton-Schulz
    weight_decay: float = 0.03
    adam_fraction: float = 0.12  # of the rate, for the parameters that are left to Adam
    lr_decay: float = 0.7  # the share of the run over which the rate falls


@attrs.frozen(kw_only=True)
class Preset:
    """The values of the settings that a user leaves open, and how the network is trained."""

    steps: int = 1
    batch: int = 8
    crop: int = 32
    width: int = 16
    depth: int = 1
    learning_rate: float = 0.025
    twin_network: str = "unet"
    detail: float = 0
    rician: bool = False
    csnr: float = 1
    t_r: int = 50
    p: int = 10
    flips: int = 1

    network: Literal["small", "sr3", "dncnn"] = "small"
    optimiser: Literal["muon", "adam"] = "muon"
    muon: Muon = Muon()
    averaged: float = 0.05  # the share of the run over which the weights that are kept are averaged
    check_every: int = 50  # steps between two checks of the held-out loss, at the least
    min_gain: float | None = None  # training ends at a check at which that loss fell by less
    fine_level_only: bool = False  # leave the coarse level of a U-Net as it started
    planted_sites: int = 600  # by which the detail is calibrated, at the least
    passes: int = 1  # through the network for one image, where a baseline takes several
    uniform_slices: bool = False  # train on every slice alike, and not where the tissue is
    width_multiple: int = 1  # the groups of the network's normalisation must divide its width


#: The paper's own training, on whole slices.
PUBLISHED = Preset(
    steps=100_000,
    width=32,
    depth=2,
    batch=32,
    crop=4096,
    learning_rate=1e-4,
    network="sr3",
    optimiser="adam",
    uniform_slices=True,
    width_multiple=32,
)


@attrs.frozen
class Citation:
    """A publication, as a report lists it."""

    key: str
    text: str


@attrs.frozen(kw_only=True)
class Entry:
    """One denoiser of the registry."""

    name: str
    #: A few words for ``--help``.
    summary: str
    #: ``module:Class`` of its `Denoiser`.
    implementation: str
    #: Completes "DWI data were denoised with".
    methods_text: str
    #: Completes "was trained on", if it trains a model. Other scans of the protocol may serve.
    training_text: str = ""
    citations: tuple[Citation, ...]
    #: By the name of each preset. A row named like "fast, random flat" takes its place if
    #: training starts from those weights, with that network.
    recipes: Mapping[str, Preset]
    #: It is probed on each scan, and held to a share of detail.
    calibrated: bool = False
    #: It trains a model that can be stored, and used on other scans of the protocol.
    reusable: bool = True
    #: Its sampling can be split over slices, into jobs that run side by side.
    shardable: bool = False
    #: Its model takes all volumes together, so a scan must have the very ones it was trained on.
    joint: bool = False
    #: It reads the noise model, so it cannot take a scan whose noise could not be measured.
    needs_noise: bool = True
    #: Its network is an estimator of least error, whose answers to noise give error bars.
    has_error_bars: bool = False
    #: The width of the starting weights that are shipped for it, if any are.
    start_width: int | None = None
    #: The settings that it alone takes.
    own_settings: tuple[str, ...] = ()
    #: A program that must be on the PATH, and the package that has it.
    program: tuple[str, str] | None = None

    @property
    def presets(self) -> list[str]:
        """The names of its presets."""
        return [name for name in self.recipes if "," not in name]

    @property
    def has_csnr(self) -> bool:
        """Whether the setting ``csnr`` acts on it."""
        return DIFUSION in self.citations or self.recipes["default"].csnr != Preset().csnr


DIFUSION = Citation(
    "wu2025difusion",
    "Wu, Kong, Jiang and Zhou (2025). Self-Supervised Diffusion MRI Denoising via Iterative and "
    "Stable Refinement. ICLR.",
)
