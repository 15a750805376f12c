import pytest


@pytest.fixture(autouse=True)
def unrendered_pictures(monkeypatch):
    """Rendering takes two thirds of a short command. The tests of the commands do it in full."""
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig",
        lambda figure, file, **_: file.write(figure.get_suptitle().encode()),
    )
