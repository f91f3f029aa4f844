"""Citations as NiPreps' methods texts have them: ``[@key]``, with BibTeX to resolve it."""

import re

from pydra_difusion.method.entry import Citation
from pydra_difusion.method.registry import REGISTRY

_AUTHORS = {
    "wu2025difusion": "Wu, Chenxu; Kong, Qingpeng; Jiang, Zihang; Zhou, S. Kevin",
    "pang2021r2r": "Pang, Tongyao; Zheng, Huan; Quan, Yuhui; Ji, Hui",
    "veraart2016mppca": (
        "Veraart, Jelle; Novikov, Dmitry S.; Christiaens, Daan; Ades-aron, Benjamin; "
        "Sijbers, Jan; Fieremans, Els"
    ),
    "fadnavis2020patch2self": "Fadnavis, Shreyas; Batson, Joshua; Garyfallidis, Eleftherios",
    "fadnavis2024patch2self2": (
        "Fadnavis, Shreyas; Chowdhury, Agniva; Batson, Joshua; Drineas, Petros; "
        "Garyfallidis, Eleftherios"
    ),
    "coupe2012ascm": "Coupé, Pierrick; Manjón, José V.; Robles, Montserrat; Collins, D. Louis",
    "xiang2023ddm2": (
        "Xiang, Tiange; Yurt, Mahmut; Syed, Ali B.; Setsompop, Kawin; Chaudhari, Akshay"
    ),
    "moran2020noisier2noise": "Moran, Nick; Schmidt, Dan; Zhong, Yu; Coady, Patrick",
    "kim2021noise2score": "Kim, Kwanyoung; Ye, Jong Chul",
    "huang2021neighbor2neighbor": (
        "Huang, Tao; Li, Songjiang; Jia, Xu; Lu, Huchuan; Liu, Jianzhuang"
    ),
    "ulyanov2018dip": "Ulyanov, Dmitry; Vedaldi, Andrea; Lempitsky, Victor",
}
_CONFERENCES = {
    "ICLR": "International Conference on Learning Representations",
    "CVPR": "IEEE/CVF Conference on Computer Vision and Pattern Recognition",
    "NeurIPS": "Advances in Neural Information Processing Systems",
}


def bibtex(cited: Citation) -> str:
    """Format one entry."""
    _, year, title, venue = _fields(cited)
    fields = {
        "author": _AUTHORS[cited.key].replace(";", " and"),
        "title": f"{{{title}}}",
        "booktitle" if venue in _CONFERENCES else "journal": _CONFERENCES.get(venue, venue),
        "year": year,
    }
    lines = ",\n".join(f"  {name} = {{{value}}}" for name, value in fields.items())
    return f"@{'inproceedings' if venue in _CONFERENCES else 'article'}{{{cited.key},\n{lines}\n}}"


def with_keys(text: str, method: str) -> str:
    """Replace each "(Author et al. year)" in a denoiser's methods `text` by ``[@key]``."""
    for cited in REGISTRY[method].citations:
        year = _fields(cited)[1]
        first = _AUTHORS[cited.key].partition(",")[0]
        text = re.sub(rf"\({first}\b[^()]*{year}\)", f"[@{cited.key}]", text)
    return text


def _fields(cited: Citation) -> list[str]:
    """Split "Authors (year). Title. Venue." into its four parts."""
    authors, year, rest = re.split(r" \((\d{4})\)\. ", cited.text)
    return [authors, year, *rest.removesuffix(".").rsplit(". ", 1)]
