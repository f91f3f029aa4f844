"""Constants that the settings and the layers beneath them both need."""

B0_THRESHOLD = 50.0  # s/mm²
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
WORKERS = ("debug", "cf", "slurm")
CONTAINER_ENGINES = ("podman", "docker", "apptainer", "singularity")
MAX_DRAWS = 999
