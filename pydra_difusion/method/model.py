"""A trained model, and its file."""

from pathlib import Path
from typing import Self

import attrs
import numpy as np

from pydra_difusion.method.migrate import migrate_model
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.settings import Settings
from pydra_difusion.support.archive import Arrays, prefixed, read_archive, section, write_archive
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.fields import build
from pydra_difusion.support.files import PathLike, readable

FORMAT_VERSION = 4
MAX_BYTES = 2**30
_MAX_DEGREES = 15  # tables are often rotated a little with the slab


@attrs.frozen
class Protocol:
    """What must agree between the scans that one model serves."""

    volumes: int
    bvals: list[float] | None
    bvecs: list[list[float]] | None

    @classmethod
    def of(cls, volumes: int, table: Gradients | None) -> Self:
        """The protocol of a scan."""
        bvals = None if table is None else np.where(table.b0, 0, table.bvals).tolist()
        bvecs = None if table is None or table.bvecs is None else table.bvecs.tolist()
        return cls(volumes, bvals, bvecs)

    def difference(self, other: "Protocol") -> str | None:
        """How `other` departs from this protocol, if it does."""
        if self.volumes != other.volumes:
            return f"{other.volumes} volumes against {self.volumes}"
        if self.bvals and other.bvals and not np.allclose(other.bvals, self.bvals, rtol=0.1):
            return "other b-values"
        if self.bvecs and other.bvecs:
            ours, theirs = np.array(self.bvecs), np.array(other.bvecs)
            cosines = abs((ours * theirs).sum(1))[ours.any(1) | theirs.any(1)]
            if (cosines < np.cos(np.radians(_MAX_DEGREES))).any():
                return "other gradient directions"
        return None

    def require_same(self, name: object, other: "Protocol", other_name: object) -> None:
        """Refuse to train on `other` together with this."""
        if difference := self.difference(other):
            cause = f"is not of the protocol of {name}: it has {difference}"
            raise InputError(other_name, cause, "Train one model for each protocol")


@attrs.frozen(eq=False)
class Model:
    """All that sampling needs. It has no `weights` if it has a `skip_reason`, or needs none."""

    settings: Settings
    protocol: Protocol
    volumes: list[int]  # those that were measurements
    weights: Arrays = attrs.field(factory=dict)
    extras: Arrays = attrs.field(factory=dict)  # what its denoiser keeps besides the weights
    losses: np.ndarray = attrs.field(factory=lambda: np.zeros(0, np.float32))
    warnings: list[list[str]] = attrs.field(factory=list)  # about each scan that it was given
    name: str = "model"
    start_sha256: str | None = None  # of the weights that training started from
    kept_step: int | None = None  # whose weights did best on the places that were held out
    skip_reason: str | None = None  # why its first scan was left out, if every scan was

    def require_alike(self, other: "Model") -> None:
        """Refuse to train one model on the scans that these two untrained ones describe."""
        self.protocol.require_same(self.name, other.protocol, other.name)
        if other.volumes != self.volumes:
            cause = f"has other volumes empty than {self.name}"
            raise InputError(other.name, cause, "Leave it out of training")

    def require_fit(
        self, scan: object, protocol: Protocol, volumes: list[int] | None = None
    ) -> None:
        """Refuse a scan that this model was not trained for."""
        difference = self.protocol.difference(protocol)
        if (
            not difference
            and self.settings.entry.joint
            and self.weights
            and volumes not in (None, self.volumes)
        ):
            difference = "other volumes empty or without a direction"
        if difference:
            cause = f"was trained for another protocol: {scan} has {difference}"
            raise InputError(self.name, cause, "Train on this scan, or on others of its protocol")

    def save(self, path: PathLike) -> Path:
        """Write one safetensors file."""
        arrays = prefixed("network", self.weights) | {"losses": self.losses} | self.extras
        description = {
            "settings": attrs.asdict(self.settings),
            "protocol": attrs.asdict(self.protocol),
            "volumes": self.volumes,
            "warnings": self.warnings,
            "start_sha256": self.start_sha256,
            "kept_step": self.kept_step,
            "skip_reason": self.skip_reason,
        }
        return write_archive(path, "model", arrays, description, FORMAT_VERSION)


def load_model(path: PathLike) -> Model:
    """The inverse of `Model.save`."""
    if readable(path).stat().st_size > MAX_BYTES:
        raise InputError(
            path, "is over the 1 GB limit for a model", "Check that it is the right file"
        )
    arrays, description = read_archive(path, "model", FORMAT_VERSION)
    try:
        arrays, description = migrate_model(arrays, description)
        extras = {k: v for k, v in arrays.items() if k.split(".")[0] not in ("network", "losses")}
        return Model(
            build(Settings, description["settings"], path),
            Protocol(**description["protocol"]),
            description["volumes"],
            section(arrays, "network"),
            extras,
            arrays["losses"],
            description["warnings"],
            str(path),
            description["start_sha256"],
            description["kept_step"],
            description["skip_reason"],
        )
    except (KeyError, TypeError):
        raise InputError(path, "is not a whole model", "Train it again") from None
