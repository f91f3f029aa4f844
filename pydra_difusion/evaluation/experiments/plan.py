"""Every run that the experiments need, and the files that those runs read."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from pydra_difusion.evaluation.experiments import simulation, variations
from pydra_difusion.scan.formats import write_image
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.settings import Settings

NOISY = "noisy"
#: A variation's name, or the level, the method and the round of a run of Table 1.
RunName = str | tuple[int, str, int]


class Run(NamedTuple):
    """One call of the denoising workflow."""

    dwi: Path
    settings: Settings


@attrs.frozen(eq=False, kw_only=True)
class Plan:
    """What the experiments run on, and how much of each is run. Images have slices on axis 2."""

    data: np.ndarray
    table: Gradients
    reference: np.ndarray | None
    clean: np.ndarray  # the 3D image of which Table 1 simulates repeats
    folder: Path  # for the runs' inputs
    base: Settings  # of the published method
    #: The paper's PSNR and SSIM at each level, for NOISY and for each method to be run.
    table_1: Mapping[str, Sequence[tuple[float, float]]]
    levels: Sequence[int] = range(5)
    rounds: int = 3
    repeats: int = 16
    t_c: Sequence[int] = (100, 500, 600, 1000)
    csnr: Sequence[float] = tuple(variations.PUBLISHED_SECONDS)

    @property
    def groups(self) -> dict[str, dict[str, Settings]]:
        """The variations that run on the whole scan."""
        return {
            "ablations": variations.ablations(self.base),
            "samplers": variations.samplers(self.base),
            "t_c": variations.last_steps(self.base, self.t_c),
            "csnr": variations.strengths(self.base, self.csnr),
        }

    def repeats_file(self, level: int) -> Path:
        """The noisy input of one level of Table 1."""
        return self.folder / f"repeats{level + 1}.nii"

    def write_inputs(self) -> dict[RunName, Run]:
        """Write the scans, and give the runs."""
        runs: dict[RunName, Run] = {}
        for number, (name, volumes) in enumerate(variations.subsets(self.table).items()):
            file = self.folder / f"scan{number + 1}.nii"
            write_gradients(file, self.table.select(volumes))
            runs[name] = Run(write_image(file, self.data[..., volumes], np.eye(4)), self.base)
        for group in self.groups.values():
            for name, settings in group.items():
                runs[name] = Run(runs[variations.ALL_VOLUMES].dwi, settings)
        for level in self.levels:
            noisy = simulation.repeats_at(self.clean, self.table_1[NOISY][level][0], self.repeats)
            file = write_image(self.repeats_file(level), noisy, np.eye(4))
            for method in (name for name in self.table_1 if name != NOISY):
                for seed in range(self.rounds):
                    runs[level, method, seed] = Run(file, self._settings_of(method, seed))
        return runs

    def _settings_of(self, method: str, seed: int) -> Settings:
        plain = self.base.with_method(method)
        return attrs.evolve(self.base, method=method, seed=seed) if plain.entry.reusable else plain
