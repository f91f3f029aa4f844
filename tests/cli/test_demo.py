import urllib.error

import pytest

from tests.helpers import phantom


def test_demo(difusion, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("pydra_difusion.cli.demo.make_phantom", lambda _: phantom(6))
    out = difusion("demo", "--out", tmp_path, *tiny[:2]).succeeded().out
    assert str(tmp_path / "report.html") in out
    before, after = (
        float(out.partition(f" {word}")[0].split()[-1]) for word in ("before", "after")
    )
    assert after < before


@pytest.mark.parametrize(
    ("options", "preset"),
    [((), "fast"), (("--preset", "best"), "best"), (("--dataset", "stanford_hardi"), "default")],
)
def test_the_demo_of_a_phantom_is_fast_unless_told(
    difusion, tmp_path, monkeypatch, options, preset
):
    def interrupt(*arguments):
        asked.append(arguments[-1].settings.preset)
        raise KeyboardInterrupt

    asked = []
    monkeypatch.setattr("pydra_difusion.cli.demo.make_phantom", lambda _: phantom(6))
    monkeypatch.setattr("pydra_difusion.cli.demo.fetch_dataset", lambda _: [tmp_path] * 3)
    monkeypatch.setattr("pydra_difusion.cli.evaluate.run", interrupt)
    difusion("demo", "--out", tmp_path, *options)
    assert asked == [preset]


def test_demo_says_when_it_is_offline(difusion, tmp_path, monkeypatch):
    def offline(name):
        raise urllib.error.URLError("no route")

    import dipy.data

    monkeypatch.setattr(dipy.data, "get_fnames", offline)
    answer = difusion("demo", "--dataset", "stanford_hardi", "--out", tmp_path)
    assert (answer.status, answer.err.count("\n"), "offline" in answer.err) == (1, 1, True)


def test_an_interrupted_demo_is_rerun_as_typed(difusion, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pydra_difusion.cli.demo.make_phantom", lambda _: phantom(6))
    monkeypatch.setattr("pydra_difusion.cli.evaluate.run", interrupt)
    assert [difusion("demo", "--out", tmp_path).status for _ in range(2)] == [130, 130]
    (tmp_path / "phantom.nii.gz").write_text("mine")
    difusion("demo", "--out", tmp_path).refused("exists already")
