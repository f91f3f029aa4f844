"""Options are read the same wherever they stand, and in each of their spellings."""

import pytest

from pydra_difusion.cli import parse


def parsed(line):
    call = parse(line.split())
    return call.args, call.keywords


@pytest.mark.parametrize(
    ("command", "one", "other"),
    [
        ("denoise a b", "-w a -q", "--work-dir=a --quiet"),
        ("denoise a b", "--omp-nthreads 2 --n_cpus 4", "--threads 2 --nprocs 4"),
        ("denoise a b", "--seed 1 --seed 2", "--seed 2"),
        ("denoise", "--seed 1 a -q b", "a b --seed 1 -q"),
        (
            "bids a b group",
            "--participant_label 1 2",
            "--participant-label 1 --participant-label 2",
        ),
        ("bids a b group", "--session_id a --session-label b", "--session-id a b"),
    ],
)
def test_two_spellings_mean_the_same(command, one, other):
    assert parsed(f"{command} {one}") == parsed(f"{command} {other}")
