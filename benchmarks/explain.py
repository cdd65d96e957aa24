"""`explain`'s seconds beside measured ones: `python -m benchmarks.explain [SOLVER ...]`."""

import sys
import warnings
from functools import partial

import jax
import optax

import gcvx
from gcvx import solvers

from . import reference
from .case import timed
from .estimation import PAPER, PAPER_GRID

SOLVERS = {
    "default": None,
    "Newton": solvers.Newton(),
    "PartialNewton": solvers.PartialNewton(),
    "paper": solvers.PartialNewton(momentum=False),
    "FewRows": solvers.FewRows(),
    "FixedPoint": solvers.FixedPoint(),
    "GradientDescent": solvers.GradientDescent(),
    "DenseNewton": solvers.DenseNewton(),
    "Optax": solvers.Optax(optax.lbfgs()),
}
PROBLEMS = {
    "16 x 24, 12 alphas": (16, 24, PAPER | {"alphas": PAPER_GRID[:12] * 2, "center": 0.0}),
    "100 x 6": (100, 6, {}),
    "300 x 24, 5 folds": (300, 24, {"folds": 5}),
    "the paper's experiment": (30, 50, PAPER | {"center": 0.0}),
}
# These would take minutes, or do not apply.
LEFT_OUT = {
    "FewRows": ("100 x 6", "300 x 24, 5 folds"),
    **dict.fromkeys(list(SOLVERS)[5:], ("the paper's experiment",)),
    "DenseNewton": ("16 x 24, 12 alphas", "the paper's experiment"),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or SOLVERS:
        cells = []
        for title, (n, q, options) in PROBLEMS.items():
            if title not in LEFT_OUT.get(name, ()):
                x = reference.cauchy_sample(0, n, q)[0]
                call = partial(gcvx.cross_validate, x, solver=SOLVERS[name], **options)
                jax.block_until_ready(call())
                said = gcvx.explain(x, **call.keywords).seconds
                cells.append(f"{title}: {timed(call, 0.1).seconds:.2g} s, said {said:.2g}")
        print(name, *cells, sep=" | ", flush=True)
