"""`plot`: the figure of any result."""

from typing import TYPE_CHECKING

import xarray as xr

from epiloop.errors import InputError
from epiloop.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: Result | xr.Dataset) -> "Figure":
    """Draw what one of epiloop's functions returned.

    Parameters
    ----------
    result
        The Dataset that `simulate` returns, or any result that has a `plot` method, such as a `Fit`.

    Returns
    -------
    matplotlib.figure.Figure
        A figure outside pyplot's global state. A notebook shows it, and `savefig` writes it.

    Examples
    --------
    >>> figure = epiloop.plot(epiloop.simulate("sir", days=100))
    >>> figure.axes[0].get_xlabel()
    'day'
    """
    if isinstance(result, Result):
        return result.plot()
    if not isinstance(result, xr.Dataset):
        raise InputError(
            "U001", f"plot takes a result of one of epiloop's functions, not {type(result).__name__}"
        )
    from epiloop.views.simulation import trajectories

    return trajectories.VIEW.plot(result)
