"""Stopping a process in mid-training, however fast or slow the machine is."""

from contextlib import suppress

import psutil

from tests.helpers import wait_for

STEPS, PATIENCE = 60, 1200


def unfinished_training(work):
    """The runs of `STEPS` steps that have a checkpoint, but not their last one."""
    last = f"step-{STEPS:08d}.safetensors"
    folders = {path.parent for path in work.glob("checkpoints/*/step-*")}
    return {folder for folder in folders if not (folder / last).exists()}


def is_training_job(process):
    return "/jobs/Train-" in "".join(process.cmdline()[-1:]) and "-c" in process.cmdline()


def freeze_in_mid_training(driver, work, is_trainer=is_training_job):
    """Stop a process between its first checkpoint and its last. Only one may train at a time."""
    earlier = unfinished_training(work)

    def catch():
        assert driver.poll() is None, "the driver has ended"
        for process in psutil.process_iter() if unfinished_training(work) - earlier else ():
            with suppress(psutil.NoSuchProcess):
                if is_trainer(process):
                    process.suspend()
                    if unfinished_training(work) - earlier:
                        return process
                    process.resume()
        return None

    return wait_for(catch, PATIENCE)
