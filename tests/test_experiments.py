import json

import pytest

from experiments.paper.__main__ import FIGURES, main


@pytest.mark.slow
def test_the_quick_mode_draws_every_figure(tmp_path):
    pytest.importorskip("tenpy")
    main(["--quick", "--out", str(tmp_path)])
    assert len(FIGURES) == 15 and all(
        (tmp_path / f"{name}.png").stat().st_size > 10_000 for name in FIGURES
    )
    numbers = {name: json.loads((tmp_path / f"{name}.json").read_text()) for name in FIGURES}
    assert numbers["basis_angle"]["lower"] == pytest.approx(
        [-1.272280410081, -1.271038655, -1.269787891602], abs=1e-9
    )
    assert numbers["rate_z"]["overlap 3"]["error"] < 0.01 < numbers["rate_x"]["overlap 2"]["error"]
