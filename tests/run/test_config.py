import json
from dataclasses import asdict

from bidsapp.errors import UserError
from bidsapp.run.launch import load_settings
from bidsapp.stages.registry import STAGES
from tests.fuzzing import fuzz


def defaults(path):
    path.write_text("".join(f"[{name}]\n" for name in (*STAGES, "group")))
    return {name: asdict(settings) for name, settings in load_settings(path).items()}


def test_any_config_file_is_read_or_refused(tmp_path):
    path = tmp_path / "config.toml"
    sample = "".join(
        f"[{name}]\n"
        + "".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items() if v is not None)
        for name, settings in defaults(path).items()
    )
    assert fuzz(path, sample.encode(), lambda: load_settings(path), UserError, 1000)


def test_no_parameter_takes_a_value_of_the_wrong_kind(tmp_path):
    path, accepted = tmp_path / "config.toml", []
    for name, settings in defaults(path).items():
        for key in settings:
            for value in ("nan", "-inf", "1e300", "[[1]]", '["a"]', "{a = 1}", "1979-05-27"):
                path.write_text(f"[{name}]\n{key} = {value}")
                try:
                    load_settings(path)
                    accepted.append((name, key, value))
                except UserError as error:
                    assert key in str(error)  # noqa: PT017
    assert not accepted
