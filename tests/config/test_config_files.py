"""Faults in a config name the key and the nearest valid word; harmless oddities pass."""

import pytest
from sample_files import text_file

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.for_cleaning import mean_count_warnings, shell_configs
from hybrid_mpi.config.load import load_config
from hybrid_mpi.config.settings import shell_config

TEXT = 'mocks = 3\n[templates]\n"poussière du ciel" = { path = "mes cartes/é.fits", ordering = "NEST" }\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_any_editors_file_is_read(tmp_path, encoding, newline):
    config = load_config(text_file(tmp_path / "à moi.toml", TEXT.replace("\n", newline).encode(encoding)))
    template = config.templates["poussière du ciel"]
    assert (config.mocks, template.path, template.ordering) == (3, tmp_path / "mes cartes/é.fits", "nested")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mokcs = 3", "mokcs: unknown key. Did you mean 'mocks'?"),
        ("[hybird]", "hybird: unknown key. Did you mean 'hybrid'?"),
        ('templates.a = {path = "a", colum = "b"}', "templates.a.colum: unknown key. Did you mean 'column'?"),
        ('templates.a = {path = "a", column = 1.5}', "templates.a.column: should be"),
        ('sky.mask = {path = "a", ordering = "rign"}', "sky.mask.ordering: should be 'ring' or 'nested'"),
        ('sky.mask = ""', "sky.mask.path: is not the name of a file"),
        ('methods = ["hybird"]', "no method 'hybird'. Did you mean 'hybrid'?"),
        ('methods = "hybrid"', "methods: should be a list"),
        ("sky.nside = 100", "the nearest is 128"),
        ("mocks = 0", "mocks: should be greater than or equal to 1"),
        ("mocks = true", "mocks: cannot be true"),
        ("mocks = " + "9" * 5000, "is not valid TOML"),
        ("mocks = " + "[" * 5000, "is not valid TOML"),
        ("sky.mask = “mask.fits”", "Use straight quotes"),
        (r'sky.mask = "C:\Users\mask.fits"', "Write paths with /"),
        ("mocks =\u00a03", "no-break spaces"),
        ("# nothing", "sets nothing"),
    ],
    ids=lambda text: text[:30],
)
def test_a_fault_names_its_key_and_its_fix(tmp_path, text, message):
    with pytest.raises(InputError) as fault:
        load_config(text_file(tmp_path / "config.toml", text))
    assert len(fault.value.args) == 1
    assert message in str(fault.value)


def test_faults_in_keys_values_and_methods_come_at_once(tmp_path):
    text = 'mocks = 0\nsede = 1\nmethods = ["aditive"]\n[sky]\nnside = 100'
    with pytest.raises(InputError) as fault:
        load_config(text_file(tmp_path / "config.toml", text))
    assert {text.split(": ")[1] for text in fault.value.args} == {"mocks", "sede", "methods", "sky.nside"}


@pytest.mark.parametrize(
    ("table", "choices", "method", "reason"),
    [
        ({}, {}, "flexible", "the default"),
        ({"adaptive": {}}, {}, "adaptive", "has an [adaptive] table"),
        ({"adaptive": {}}, {"compare": ["hybrid"]}, "adaptive", "has an [adaptive] table"),
        ({"adaptive": {}, "clean": {"compare": ["adaptive"]}}, {}, "flexible", "the default"),
        ({"adaptive": {}}, {"compare": ["adaptive"]}, "flexible", "the default"),
        ({"adaptive": {}, "clean": {"method": "isd"}}, {}, "isd", "as asked"),
        ({"adaptive": {}}, {"method": "isd", "compare": ["adaptive"]}, "isd", "as asked"),
    ],
)
def test_clean_says_which_method_runs_and_why(table, choices, method, reason):
    clean = load_config(table).clean.with_choices(**choices)
    assert clean.method == method
    assert clean.method_reason.startswith(f"The method is {method}, ")
    assert reason in clean.method_reason


@pytest.mark.parametrize(
    ("keys", "in_mocks", "external", "warned"),
    [
        ({"mock_mean_count": 30}, 30, None, False),
        ({"external_mean_count": 20}, None, 20, False),
        ({"mock_mean_count": 30, "external_mean_count": 20, "mean_count_error": 1}, 30, 20, False),
        ({"mean_count": 30, "external_mean_count": 20}, 30, 20, False),
        ({"mean_count": 30}, 30, 30, True),
        ({"mean_count": 30, "mean_count_error": 1}, 30, 30, False),
    ],
)
def test_the_mocks_mean_count_and_an_external_one_have_a_key_each(keys, in_mocks, external, warned):
    config = load_config({"shells": {"a": {"counts": "a.fits", **keys}}})
    cleaning = shell_configs(config)["a"]
    assert shell_config(config, "a").sky.mean_count == in_mocks
    assert (cleaning.clean.mean_count, cleaning.sky.mean_count) == (external, None)
    assert bool(mean_count_warnings(config)) == warned
