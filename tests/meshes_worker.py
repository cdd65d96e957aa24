"""Each use of the library on two devices, beside its result on one. It prints the errors."""

import json
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import gcvx
from gcvx.losses import StudentT
from gcvx.penalties import Sphericity

X = np.random.default_rng(0).standard_t(4, (4, 20, 3))


def pooled(alpha, x):
    pool = gcvx.nn.ScatterPool(StudentT(4), Sphericity(), 1.0)
    return eqx.tree_at(lambda layer: layer.offsets["alpha"], pool, jnp.log(alpha))(x)


def running(alpha, x, axis_name):
    make = eqx.nn.make_with_state(gcvx.nn.RunningWhiten)
    layer, state = make(3, StudentT(4), Sphericity(), 1.0, axis_name=axis_name)
    layer = eqx.tree_at(lambda m: m.whiten.offsets["alpha"], layer, jnp.log(alpha))
    output, state = layer(x, state)
    assert not jax.typeof(layer.statistics(state)[1]).manual_axis_type.varying
    return output + layer(x, state, inference=True)[0]


USES = {
    "fit": lambda alpha, x, _: gcvx.fit(x, alpha=alpha).covariance,
    "estimate": lambda alpha, x, _: alpha * gcvx.estimate(x).whiten(x),
    "searches": lambda alpha, x, _: alpha * gcvx.estimate(x, trim=0.3, cells=True).covariance,
    "cross_validate": lambda alpha, x, _: gcvx.cross_validate(x, alphas=alpha[None]).scores,
    "pool": lambda alpha, x, _: pooled(alpha, x),
    "running": running,
}


def errors(use):
    mesh, alpha = jax.make_mesh((2,), ("b",)), np.array(2.0)
    sharded = jax.device_put(X, NamedSharding(mesh, P("b")))

    def plain(alpha, x):
        return use(alpha, x, None)

    mapped = jax.shard_map(
        lambda alpha, x: use(alpha, x, "b"), mesh=mesh, in_specs=(P(), P("b")), out_specs=P("b")
    )

    def with_gradient(f):
        def total(*args):
            return jnp.sum((value := f(*args)) ** 3), value

        return jax.jit(jax.grad(total, (0, 1), has_aux=True))

    expected = with_gradient(plain)(alpha, X)
    found = {"sharded": jax.jit(plain)(alpha, sharded)}
    assert found["sharded"].sharding.spec[0] == "b"
    with jax.set_mesh(mesh):
        found |= {
            "under a mesh": plain(alpha, X),
            "sharded gradient": with_gradient(plain)(alpha, sharded),
            "gradient of shard_map": with_gradient(mapped)(alpha, sharded),
        }
    wanted = jax.tree.leaves(expected)[::-1]
    return {
        name: max(
            float(np.abs(np.asarray(a) - np.asarray(b)).max() / np.abs(b).max())
            for a, b in zip(jax.tree.leaves(value)[::-1], wanted, strict=False)
        )
        for name, value in found.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    print(json.dumps(errors(USES[sys.argv[1]])))
