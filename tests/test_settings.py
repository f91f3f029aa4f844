import attrs
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pydra_difusion import InputError, Runtime, Settings, load_config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_however_it_was_saved_and_options_win(tmp_path, encoding):
    path = tmp_path / "a.toml"
    path.write_bytes(
        'preset = "fast"\r\ncsnr = 1\r\nseed = 3\r\n[slurm.gpu]\r\ngpus = 2\r\n'.encode(encoding)
    )
    config = load_config(path, seed=4)
    assert config.settings == Settings(preset="fast", csnr=1.0, seed=4)
    assert type(config.settings.csnr) is float
    assert config.slurm.gpu.gpus == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("csrn = 1", "'csrn' is not a setting. Did you mean 'csnr'"),
        ('preset = "fats"', "Did you mean 'fast'"),
        ('preset = "BEST"', "Did you mean 'best'"),
        ("t_c = 2000", "t_c: 2000 is out of range.*nearest is 1000"),
        ("steps = 1.5", "not a whole number"),
        ("steps = true", "not a whole number"),
        ("csnr = nan", "not a number"),
        ("csnr = 0,5", "not valid TOML"),
        ("seed = " + "9" * 5000, "not valid TOML"),
        ('rician = "yes"', "true or false"),
        ("t_c = 10\nt_r = 20", "nearest is 10"),
        ('preset = "published"\nmethod = "twin"', "twin has no preset 'published'"),
        ("slurm = 3", "not a table"),
        ("[evaluation]\nfold = 3", "Did you mean 'folds'"),
        ("[slurm.tasks.train]\ncpus = 3", "Did you mean 'Train'"),
        ("[slurm.gpu]\nargs = '--qos=x'", "not a list"),
    ],
    ids=range(16),
)
def test_a_fault_is_named_with_its_file(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=f"a.toml.*{message}"):
        load_config(tmp_path / "a.toml")


def test_settings_are_frozen():
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        Settings().seed = 1


KEYS = [
    *attrs.fields_dict(Settings),
    *attrs.fields_dict(Runtime),
    "slurm",
    "slurm.tasks",
    "slurm.tasks.X",
    "slurm.gpu.args",
    "slurm.cpu.partition",
    "evaluation.folds",
]
VALUES = [
    "0",
    "1",
    "-1",
    "1e99",
    "inf",
    "nan",
    "true",
    '"fast"',
    '"a\\nb"',
    '""',
    "[]",
    "[1]",
    "{}",
    "{a = 1}",
    "1979-05-27",
    "",
]


@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(VALUES), max_size=2))
def test_any_file_gives_usable_settings_or_one_line(tmp_path, content):
    (tmp_path / "a.toml").write_text(
        "\n".join(f"{key} = {value}" for key, value in content.items())
    )
    try:
        assert None not in attrs.astuple(load_config(tmp_path / "a.toml").settings.resolved())
    except InputError as error:
        assert str(error).isprintable()  # noqa: PT017


def test_a_missing_file_is_not_called_invalid(tmp_path):
    with pytest.raises(InputError, match=r"a\.toml: does not exist\. Check the path\.$"):
        load_config(tmp_path / "a.toml")
