"""A network of one level, which gives half of its layers to each voxel on its own.

It learns how a voxel's channels depend on each other in a fraction of the U-Net's time.
"""

from torch import Tensor, nn

from pydra_difusion.method.networks.unet import EMBEDDING, Pointwise, embed_level


class TanhBlock(nn.Module):
    """A residual block that multiplies two views of its input, the first over `side`² pixels."""

    def __init__(self, width: int, inner: int, side: int) -> None:
        super().__init__()
        self.view = (
            nn.Conv2d(width, inner, side, padding=side // 2)
            if side > 1
            else Pointwise(width, inner)
        )
        self.gate = Pointwise(width, inner)
        self.mix = Pointwise(inner, width)

    def forward(self, h: Tensor) -> Tensor:
        return h + self.mix(self.view(h) * self.gate(h).tanh_())


class FlatNet(nn.Module):
    """Takes what `SmallUNet` takes. Each of its `depth` stages sees two pixels further."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()

        def stage() -> nn.Module:
            shapes = (width, 1), (width // 2, 3), (width // 2, 3), (width, 1)
            return nn.Sequential(*(TanhBlock(width, inner, side) for inner, side in shapes))

        self.head = Pointwise(inputs, width)
        self.level = nn.Linear(EMBEDDING, width, bias=False)
        self.encode = nn.Sequential(*(stage() for _ in range(depth)))
        self.answer = Pointwise(width, outputs)  # unlike the U-Net's tail, it is trained by Muon
        for parameter in (*self.answer.parameters(), self.level.weight):
            nn.init.zeros_(parameter)

    def forward(self, images: Tensor, level: Tensor) -> Tensor:
        h = self.head(images)
        return self.answer(self.encode(h + self.level(embed_level(level))[:, :, None, None]))
