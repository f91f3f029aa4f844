"""Each equation against values worked out by hand or given with the method."""

import numpy as np
import pytest
import torch

from pydra_difusion import Settings
from pydra_difusion.method.denoisers.paper import sampling as paper
from pydra_difusion.method.denoisers.twin import pairs as twin
from pydra_difusion.method.diffusion import fusion, sampling
from pydra_difusion.method.diffusion.fusion import (
    ALPHA_BAR,
    BETA,
    Pair,
    fusion_loss,
    lambdas,
    run_walk,
)
from pydra_difusion.method.noise.model import WHITE, magnitude_variance, remove_floor
from pydra_difusion.method.noise.synthesis import coloured_noise
from pydra_difusion.method.training.optimiser import Optimiser, orthogonalise


def full(value, count=1):
    return torch.full((count, 1, 4, 4), float(value))


def rngs(count=1):
    return [np.random.default_rng(n) for n in range(count)]


def test_schedule():
    assert BETA[[1, 300, 1000]].tolist() == [5e-5, 5e-5, 1e-2]
    assert ALPHA_BAR[[0, 300, 1000]] == pytest.approx([1, 0.985112, 0.028889], abs=1e-6)


@pytest.mark.parametrize(
    ("t", "expected"), [(1, (1, 0)), (10, (0.1, 0.9)), (300, (0.003333, 0.996667))]
)
def test_lambdas(t, expected):
    assert lambdas(t) == pytest.approx(expected, abs=1e-6)


def test_run_walk_and_its_limits():
    assert run_walk(300, 50, 10) == [*range(300, 50, -10), *range(50, 0, -1)]
    assert len(run_walk(300, 50, 10)) == 75
    assert run_walk(300, 300, 10) == list(range(300, 0, -1))  # DDPM
    assert run_walk(31, 1, 10) == [31, 21, 11, 1]  # DDIM


def test_fusion():
    alpha_bar = (1 - 5e-5) ** 10
    fused, plain = (fusion.diffuse(full(10), full(20), full(3), 10, fuse) for fuse in (True, False))
    assert fused.numpy() == pytest.approx(
        alpha_bar**0.5 * 19 + (1 - alpha_bar) ** 0.5 * 3, abs=1e-4
    )
    assert plain.numpy() == pytest.approx(
        alpha_bar**0.5 * 20 + (1 - alpha_bar) ** 0.5 * 3, abs=1e-4
    )


def test_di_noise_is_the_centred_difference_in_another_order():
    x = torch.arange(32.0).reshape(2, 1, 4, 4)
    for xi in fusion.draw_xi("di", x, full(1, 2), rngs(2)):
        assert sorted(xi.ravel().tolist()) == [n - 7.5 for n in range(16)]
        assert xi.ravel().tolist() != sorted(xi.ravel().tolist())


def test_gaussian_ablation_ignores_the_pair():
    zeros = torch.zeros(1, 1, 100, 100)
    assert fusion.draw_xi("gaussian", zeros, zeros, rngs()).std() == pytest.approx(1, abs=0.03)


def test_reverse_step():
    assert sampling.reverse_step(full(10), full(20), 10).numpy() == pytest.approx(19, abs=1e-4)
    assert sampling.reverse_step(full(10), full(20), 10, 2, full(100)).numpy() == pytest.approx(
        19 + 200 * 5e-5**0.5, abs=1e-4
    )


def test_brain_coefficient_and_distance():
    x = full(-1, 2)
    x[0, 0, 0] = 0  # four pixels above both thresholds
    x[0, 0, 1] = -0.94  # four more above the lower one
    assert paper.brain_coefficient(x).tolist() == [16 / 8 + 16 / 16, 16]
    assert paper.distance(x, x + 0.1).tolist() == pytest.approx([0.1 * 3**0.5, 0.4])


def test_each_slice_stops_at_its_own_step_and_leaves_the_batch():
    sizes, limits = [], torch.tensor([0.5, 2.5, 99])

    def predict(x_t, t, rows):
        sizes.append(len(x_t))
        return torch.full_like(x_t, 6.0 - t)

    out, stops = sampling.sample(
        predict, full(0, 3), [5, 4, 3, 2, 1], lambda out, rows: out[:, 0, 0, 0] > limits[rows]
    )
    assert stops.tolist() == [5, 3, 1]
    assert out[:, 0, 0, 0].tolist() == [1, 3, 5]
    assert sizes == [3, 2, 2, 1, 1]


def test_xi_is_shuffled_anew_at_every_step():
    seen = []

    def predict(x_t, t, rows):
        seen.append(x_t)
        return x_t

    xi = torch.arange(16.0).reshape(1, 1, 4, 4)
    sampling.sample(predict, full(0), [300, 299, 298], None, 5e-5**-0.5, xi, rngs())
    first, second = ((b - a).round().ravel().tolist() for a, b in zip(seen, seen[1:], strict=False))  # noqa: RUF007
    assert sorted(first) == sorted(second) == list(range(16))
    assert first != second


@pytest.mark.parametrize(("t_c", "fusion"), [(300, True), (20, True), (20, False)])
def test_training_sees_fused_images_of_the_latter_steps_only(t_c, fusion):
    seen = {}

    def network(x_t, level, context):
        seen["t"] = (2 * level.double().log() / np.log(1 - 5e-5)).round().ravel()
        seen["x_t"] = (x_t / level)[:, 0, 0, 0]
        return torch.full_like(x_t, 0.25)

    loss = fusion_loss(
        network, Pair(full(1, 4000), full(0, 4000)), Settings(t_c=t_c, fusion=fusion), *rngs()
    )
    assert loss == pytest.approx(0.75**2)
    assert set(seen["t"].tolist()) == set(range(1, t_c + 1))
    assert seen["x_t"].numpy() == pytest.approx(fusion / seen["t"].numpy(), abs=1e-4)


def test_twin_noises_are_uncorrelated_and_of_the_scans_colour():
    colour = np.zeros((7, 7))
    colour[3, 2:5] = 0.4, 1, 0.4
    y, n = torch.from_numpy(coloured_noise(colour, (2, 400, 400), np.random.default_rng(0)))
    x, x_prime = twin.recorrupt(y, n)
    assert (x * x_prime).mean() == pytest.approx(0, abs=0.03)
    assert [(n * n.roll(1, axis)).mean() for axis in (0, 1)] == pytest.approx([0, 0.4], abs=0.02)


@pytest.mark.parametrize("side", [5, 8, 15, 34])
def test_drawn_noise_is_standard_normal_on_any_grid(side):
    noise = coloured_noise(WHITE, (400_000 // side**2, side, side), np.random.default_rng(0))
    assert noise.var(0) == pytest.approx(1, abs=side / 90)
    assert [noise.mean(), noise.var(), (noise**4).mean()] == pytest.approx([0, 1, 3], abs=0.07)


def test_rician_moments_match_a_simulation():
    signal = np.array([0, 1, 2, 5, 100])[:, None]
    magnitude = np.hypot(
        *(np.random.default_rng(0).normal(size=(2, 5, 400_000)) + np.stack([signal, 0 * signal]))
    )
    assert magnitude_variance(magnitude.mean(1)) == pytest.approx(magnitude.var(1), abs=0.01)
    assert remove_floor(magnitude.mean(1))[1:] == pytest.approx([1, 2, 5, 100], abs=0.01)
    assert 0 < remove_floor(np.array(1.0)) < 0.15


def test_published_optimiser_is_adam():
    ours, theirs = (torch.nn.Linear(3, 2) for _ in range(2))
    theirs.load_state_dict(ours.state_dict())
    optimiser, adam = (
        Optimiser(ours, 1e-2, 5, kind="adam", mixed=False),
        torch.optim.Adam(theirs.parameters(), 1e-2),
    )
    for step in range(5):
        adam.zero_grad()
        for network in (ours, theirs):
            network(torch.eye(3) * (step + 1)).square().sum().backward()
        optimiser.step(step)
        adam.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_orthogonalising_evens_out_singular_values():
    values = torch.linalg.svdvals(
        orthogonalise(torch.diag(torch.tensor([1, 0.2, 0.02]))[None], torch.float32)[0]
    )
    assert 0.6 < values.min() < values.max() < 1.25
