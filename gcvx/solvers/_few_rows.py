"""The public name of the routes that work with the rows."""

from ._newton import Newton


class FewRows(Newton):
    """Newton's method in the span of the rows, for n < q and a penalty with one target.

    No step depends on q. With `KL`, `LogSphericity` or `Sphericity` the unknowns are just one
    weight for each row.
    """
