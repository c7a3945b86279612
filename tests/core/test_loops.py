"""The C loops give torch's numbers, whatever the layout."""

import copy

import pytest
import torch as th
from gymnasium import spaces
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn import functional as F
from toys import Dial, assert_same_state, tiny_auto

from sb3_ramu.core import acceleration, loops
from sb3_ramu.core.replay import Replay
from sb3_ramu.utils.compiler import native_compiler

pytestmark = [
    pytest.mark.skipif(native_compiler() is None, reason="needs a C compiler"),
    pytest.mark.filterwarnings("ignore:No price has been"),
]
aten = th.ops.aten


def translated(x, y):
    """`y` broadcasts against `x`."""
    normal, mean, scale = aten.native_layer_norm(x, x.shape[-1:], None, None, 1e-3)
    back = aten.native_layer_norm_backward(x * y, x, x.shape[-1:], mean, scale, None, None, [True, False, False])[0]
    return [
        *(x + y, x - 2, x * x, 3 - x, x / y, -x, x.abs(), x.sqrt(), x.exp(), x.log(), x.relu(), x.sigmoid(), x.sgn()),
        *(x**2, x**1, x**3, 0.9**x, x.reciprocal(), F.softplus(30 * x), x.clamp(-0.5), x.clamp(-0.5, 0.25), x.lerp(y, 0.1)),
        *(x < y, x <= 0, x > y, x >= 0, x == 0, (x > 0) & (y > 0), (x > 0) | (y > 0), (x > 0).logical_and_(y > 0)),
        *(th.where(x > 0, x, y), aten.threshold_backward(y.expand_as(x), x, 0), x.clone().copy_(y), x * (y > 0)),
        *(x + th.ones_like(x), x + th.zeros_like(x), x + x.new_zeros(1), x.repeat(2, 1, 3), F.pad(x, (1, 2), value=3)),
        *(x.sum(), x.sum((0, -1)), x.sum(1, keepdim=True), x.mean(), x.mean(-1), x.flatten()[0].sum(0)),
        *(th.cat([x, x * y], -2), th.cat([x, x]), th.stack([x, x * y], -1), normal * 1, back * 1),
        aten.select_backward(x, [2, *x.shape], 0, 1),
        aten.slice_backward(x, [2 * len(x), *x.shape[1:]], 0, 1, 2**63 - 1, 2),
    ]


def untranslated(x, y):
    return [
        *(th.add(x, y, alpha=2), x.clamp(max=0), x.clamp(-th.inf, 1), x.div(y, rounding_mode="floor"), x.double() + 1),
        *(x.sum(dtype=th.float64), (x > 0).sum(), F.softplus(x, 2), F.layer_norm(x, x.shape[-1:], y[0, :1].expand(19))),
        *(x.repeat(2, 1, 1, 1), F.pad(x, (-1, 0)), th.cat([x, x[:0]]), x[:0].mean(), th.stack([(x > 0).sum()] * 2)),
    ]


def inputs(shape, order, spoiled):
    x = th.randn([shape[dim] for dim in order]).permute(*th.tensor(order).argsort())
    if spoiled:
        x[0, 0, :3], x[1, 1, 0] = th.tensor([th.inf, -th.inf, 0]), th.nan
    return x, th.randn(shape[1], 1)


@pytest.mark.parametrize("function", [translated, untranslated])
@pytest.mark.parametrize(("shape", "order"), [((2, 3, 19), (0, 1, 2)), ((4, 2, 19), (2, 0, 1))])
def test_each_operation_gives_what_torch_does(function, shape, order):
    th.manual_seed(0)
    replay = Replay(make_fx(function)(*inputs(shape, order, False)), 0, in_c=True)
    for spoiled in (False, True):  # the first also makes the plan, whose results must not linger
        given = inputs(shape, order, spoiled)
        th.testing.assert_close(replay(*given), function(*given), equal_nan=True, rtol=1e-4, atol=1e-5)
    if function is translated:
        assert len(replay._calls) == 1


class Switch(Dial):
    def __init__(self):
        super().__init__()
        self.action_space = spaces.Discrete(3)

    def step(self, action):
        return super().step(th.tensor([float(action) - 1]).numpy())


@pytest.mark.parametrize(
    ("make", "changes"),
    [(lambda: Dial(dials=2), {"cost_budget": [99, 9], "n_steps": 3, "memory": True}), (Switch, {})],
)
def test_a_short_run_of_auto_takes_the_loops_and_learns_as_the_eager_path_does(make, changes, monkeypatch):
    monkeypatch.setattr(acceleration, "LEAST_REPLAYED_UPDATES", 1)
    eager, quick = (tiny_auto(make(), gradient_steps=3, compile=compile, **changes).learn(180) for compile in (False, "auto"))
    (stepper,) = quick._learner._steppers
    assert any(isinstance(step, loops.Loop) for step in stepper._replay._steps)
    assert_same_state(eager, quick, rtol=1e-2, atol=1e-3)

    before, twin = quick.policy.critics.clone(), copy.deepcopy(quick)
    twin.train(2, 32)
    assert th.equal(quick.policy.critics, before)
    assert not th.equal(twin.policy.critics, before)
