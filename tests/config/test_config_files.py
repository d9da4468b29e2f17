"""Faults in a config name the key and the nearest valid word; harmless oddities pass."""

import pytest
from sample_files import text_file

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.load import load_config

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
