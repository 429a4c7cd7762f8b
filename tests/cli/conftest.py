import json
import shlex
import sys

import pytest

from invariant_gp.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def invoke(line, status=0):
        monkeypatch.setattr(sys, "argv", ["invariant-gp", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert (stop.value.code or 0) == status, err
        return err if status else json.loads(out) if "--json" in line else out

    return invoke
