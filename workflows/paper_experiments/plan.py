"""Every run that the experiments need, and the files that those runs read."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np

from paper_experiments import simulation, variations
from paper_experiments.published import NOISY, SECONDS, Published
from pydra_difusion.scan.formats import Image, write_image
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.settings import Settings
from pydra_difusion.support.files import Json

EXPERIMENTS = (
    "table_1",
    "comparison",
    "ablations",
    "samplers",
    "t_c",
    "csnr",
    "volumes",
    "stage_1",
)
#: A variation's name, or the level, the method and the round of a run of Table 1.
RunName = str | tuple[int, str, int]


class Run(NamedTuple):
    """One call of the denoising workflow."""

    dwi: Path
    settings: Settings


class Result(NamedTuple):
    """The output files of one run."""

    denoised: Path
    sidecar: Path


class Measured(NamedTuple):
    """The metrics and files of one measured run."""

    figures: Json  # as an arm of ``metrics.json`` has them
    maps: list[Path]
    tractograms: list[Path]


@attrs.frozen(eq=False, kw_only=True)
class Plan:
    """What the experiments run on, and how much of each is run."""

    image: Image  # for its geometry
    data: np.ndarray
    table: Gradients
    reference: np.ndarray | None
    clean: np.ndarray  # the 3D image of which Table 1 simulates repeats
    folder: Path  # for the runs' inputs
    published: Published
    method: str  # the paper's own
    staged_method: str  # the one whose first stage is varied
    methods: Sequence[str]  # those that are compared
    preset: str
    #: Settings that every learned method takes in place of the preset's.
    overrides: Mapping[str, Any] = attrs.field(factory=dict)
    experiments: Collection[str] = EXPERIMENTS
    levels: Sequence[int] = range(5)
    rounds: int = 3
    repeats: int = 16
    t_c: Sequence[int] = (100, 500, 600, 1000)
    csnr: Sequence[float] = tuple(SECONDS)
    stage_1: Sequence[float] = (0.01, 0.1, 1)

    @property
    def base(self) -> Settings:
        """The published method, of which the ablations and sweeps are variations."""
        return self.settings_of(self.method)

    @property
    def scan(self) -> Path:
        """The whole scan, as the runs read it."""
        return self.folder / "scan1.nii"

    @property
    def groups(self) -> dict[str, dict[str, Settings]]:
        """The runs on the whole scan, by experiment."""
        every = {
            "comparison": {method: self.settings_of(method) for method in self.methods},
            "ablations": variations.ablations(self.base),
            "samplers": variations.samplers(self.base),
            "t_c": variations.t_c_sweep(self.base, self.t_c),
            "csnr": variations.csnr_sweep(self.base, self.csnr),
            "stage_1": variations.stage_1_sweep(self.settings_of(self.staged_method), self.stage_1),
        }
        return {name: group for name, group in every.items() if name in self.experiments}

    @property
    def measured(self) -> dict[str, Settings | None]:
        """The runs whose SNR, model fit, maps and tracts are measured. None is the raw scan."""
        groups = [self.groups.get(name, {}) for name in ("comparison", "t_c", "stage_1")]
        return {NOISY: None} | {name: each for group in groups for name, each in group.items()}

    def settings_of(self, method: str, seed: int = 0) -> Settings:
        """A method at the plan's preset. A classical one is the same in every round."""
        plain = Settings(method=self.method, preset=self.preset).with_method(method)
        return attrs.evolve(plain, seed=seed, **self.overrides) if plain.entry.reusable else plain

    def repeats_file(self, level: int) -> Path:
        """The noisy input of one level of Table 1."""
        return self.folder / f"repeats{level + 1}.nii"

    def write_inputs(self) -> dict[RunName, Run]:
        """Write the input scans, and return the runs by name."""
        runs: dict[RunName, Run] = {}
        subsets = list(variations.subsets(self.table).items())
        for number, (name, volumes) in enumerate(
            subsets if "volumes" in self.experiments else subsets[:1]
        ):
            file = self.scan.with_stem(f"scan{number + 1}")
            write_gradients(file, self.table.select(volumes))
            runs[name] = Run(write_image(file, self.data[..., volumes], self.image), self.base)
        for group in self.groups.values():
            for name, settings in group.items():
                runs[name] = Run(runs[variations.ALL_VOLUMES].dwi, settings)
        for level in self.levels if "table_1" in self.experiments else ():
            wanted, _ = self.published.table_1[NOISY][level]
            noisy = simulation.repeats_at(self.clean, wanted, self.repeats)
            file = write_image(self.repeats_file(level), noisy, np.eye(4))
            for method in (name for name in self.published.table_1 if name != NOISY):
                for seed in range(self.rounds):
                    runs[level, method, seed] = Run(file, self.settings_of(method, seed))
        return runs
