import queue
import sys

import pytest

SHOP = """# débit
import jax.numpy as jnp, numpy as np, rarejax as rj
def shop(rate=1, capacity=2, speeds=(1, 1)):
    rates = lambda p, x: jnp.array([rate * (x < capacity), jnp.array(speeds)[x - 1] * (x > 0)])
    return rj.JumpProcess(0, [1, -1], rates), lambda x: x == len(range(capacity))
"""


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_however_it_was_saved(encoding, cli, tmp_path):
    (file := tmp_path / "SHOP.PY").write_bytes(SHOP.replace("\n", "\r\n").encode(encoding))
    code, out, _ = cli("exact", f"{file}:shop")
    assert code == 0 and float(out) == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    "flags, value",
    [("--rate 0.5", 1 / 7), ("--capacity 1e0", 1 / 2), ("--speeds 0.5 2", 1 / 4)],
)
def test_a_whole_default_takes_any_number(flags, value, cli, tmp_path):
    (file := tmp_path / "shop.py").write_text(SHOP, encoding="utf-8")
    code, out, _ = cli("exact", f"{file}:shop", *flags.split())
    assert code == 0 and float(out) == pytest.approx(value)


def test_its_own_modules_come_before_installed_ones(cli, tmp_path):
    (tmp_path / "queue.py").write_text("from xarray.sizes import CAPACITY\n")
    (tmp_path / "xarray").mkdir()
    (tmp_path / "xarray/__init__.py").write_text("")
    (tmp_path / "xarray/sizes.py").write_text("CAPACITY = 4\n")
    (tmp_path / "model.py").write_text(
        "import rarejax as rj\n"
        "def build():\n"
        "    import queue\n"
        "    return rj.models.MM1K(1.0, 1.0, queue.CAPACITY)\n"
    )
    code, out, _ = cli("exact", f"{tmp_path}/model.py:build")
    assert code == 0 and float(out) == pytest.approx(1 / 5)
    assert sys.modules["queue"] is queue


@pytest.mark.parametrize("command", ["exact", "estimate", "sweep"])
@pytest.mark.parametrize(
    "mistake, words",
    [("{}['lam']", "KeyError: 'lam'"), ("0.7 if x < 9 else 0", "jnp.where"), ("np.exp(x)", "jnp.")],
)
def test_a_mistake_is_shown_with_its_line(command, mistake, words, cli, tmp_path):
    text = SHOP.replace("rate * (x < capacity)", mistake)
    (file := tmp_path / "shop.py").write_text(text, encoding="utf-16")
    code, out, err = cli(command, f"{file}:shop")
    assert code == 2 and not out and len(err.splitlines()) <= 3
    assert words in err and "shop.py, line 4" in err and mistake in err
