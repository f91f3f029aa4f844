"""DnCNN (Zhang et al. 2017), the network of Recorrupted-to-Recorrupted as published."""

from torch import Tensor, nn

_LAYERS = 17


class DnCNN(nn.Module):
    """Plain convolutions that give a correction to one image. It is not told the noise level."""

    def __init__(self, width: int) -> None:
        super().__init__()
        layers: list[nn.Module] = [nn.Conv2d(1, width, 3, padding=1, bias=False), nn.ReLU()]
        for _ in range(_LAYERS - 2):
            convolution = nn.Conv2d(width, width, 3, padding=1, bias=False)
            layers += [convolution, nn.BatchNorm2d(width), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Conv2d(width, 1, 3, padding=1, bias=False))

    def forward(self, images: Tensor, level: Tensor) -> Tensor:
        return self.layers(images)
