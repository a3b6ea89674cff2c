import pytest

import rarejax as rj


@pytest.fixture
def load(tmp_path):
    """Save a text, as SBML if it looks so, and load it."""

    def run(text, constants=None, properties=None):
        path = tmp_path / ("model.xml" if text.lstrip().startswith("<") else "model.prism")
        path.write_text(text, encoding="utf-8")
        if properties is not None:
            (tmp_path / "model.props").write_text(properties, encoding="utf-8")
        return rj.formats.load(path, constants, properties=properties and tmp_path / "model.props")

    return run
