"""The windows of a batch in a few calls of PyTorch. A call for each would leave a GPU idle."""

from phaselift_cli.core.arrays import Array, namespace


def gathered(array: Array, corners: Array, rows: int, columns: int) -> Array:
    """`array` is (layer, row, column), and the result (frame, layer, row, column)."""
    everywhere = array.unfold(1, rows, 1).unfold(2, columns, 1)
    return everywhere.movedim(0, 2)[corners[:, 0], corners[:, 1]]


def filtered(patches: Array, weights: Array) -> Array:
    """`weights` are (axis, tap, frame, …). Real and imaginary parts go side by side."""
    torch, taps = namespace(patches), weights.shape[1]
    values = torch.view_as_real(patches.resolve_conj()).flatten(-2)
    for of_axis, (axis, step) in zip(weights, ((-2, 1), (-1, 2)), strict=True):
        length = values.shape[axis] - step * (taps - 1)
        total = of_axis[0] * values.narrow(axis, 0, length)
        for tap in range(1, taps):
            total.addcmul_(of_axis[tap], values.narrow(axis, step * tap, length))
        values = total
    return torch.view_as_complex(values.unflatten(-1, (-1, 2)))


def scatter(array: Array, corners: Array, values: Array) -> None:
    """Adds the adjoint of `gathered`. On a GPU, the order of the sums varies from run to run."""
    torch, (_, height, width) = namespace(array), array.shape
    values = torch.view_as_real(values.resolve_conj()).flatten(-2)
    layers, rows, columns = (torch.arange(n, device=array.device) for n in values.shape[1:])
    within = 2 * width * (layers[:, None, None] * height + rows[:, None]) + columns
    firsts = 2 * (corners[:, 0] * width + corners[:, 1])
    places = (firsts[:, None] + within.ravel()).ravel()
    torch.view_as_real(array).view(-1).index_add_(0, places, values.ravel())
