"""Running Pydra tasks with a cache that can be trusted: here, in processes or on SLURM."""

from pydra_difusion.execution.containers import Container
from pydra_difusion.execution.slurm import SlurmWorker
from pydra_difusion.execution.submitting import make_worker, submit
from pydra_difusion.support.cluster import Cluster, Needs, Resources

__all__ = ["Cluster", "Container", "Needs", "Resources", "SlurmWorker", "make_worker", "submit"]
