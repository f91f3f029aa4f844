"""Sharing out this machine's GPUs among jobs that run side by side."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property


class GpuPool:
    """The GPUs that this process may use, and how many jobs each has."""

    @cached_property
    def _jobs_on(self) -> dict[str, int]:
        return dict.fromkeys(_visible_gpus(), 0)

    @contextmanager
    def least_busy(self, wanted: bool) -> Iterator[dict[str, str]]:
        """The environment that shows a job one GPU; empty if it wants none or there is none."""
        if not wanted or not self._jobs_on:
            yield {}
            return
        gpu = min(self._jobs_on, key=self._jobs_on.__getitem__)
        self._jobs_on[gpu] += 1
        try:
            yield {"CUDA_VISIBLE_DEVICES": gpu}
        finally:
            self._jobs_on[gpu] -= 1


def _visible_gpus() -> list[str]:
    """Found without torch, which a driver does not load."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        try:
            answer = subprocess.run(query, capture_output=True, text=True, timeout=60, check=True)
        except (OSError, subprocess.SubprocessError):
            return []
        listed = answer.stdout
    names = listed.replace(",", " ").split()
    return [name for name in names if name.isdigit() or name.startswith(("GPU-", "MIG-"))]
