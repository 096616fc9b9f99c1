import os
from pathlib import Path

import pytest
from click.testing import CliRunner

from phaselift_cli.cli.main import main

# An unexpected exception in an item must fail its test, not pass as a polite message.
os.environ["TFPR_DEBUG"] = "1"


@pytest.fixture(scope="session")
def sample_data():
    return Path(__file__).parent.parent / "sample_data"


@pytest.fixture(scope="session")
def tfpr():
    """Run the command in this process: `tfpr("evaluate", path, status=0, stdin=None)`."""

    def run(*arguments, status=0, stdin=None):
        result = CliRunner().invoke(main, list(map(str, arguments)), stdin, catch_exceptions=False)
        assert status is None or result.exit_code == status, result.output
        return result

    return run
