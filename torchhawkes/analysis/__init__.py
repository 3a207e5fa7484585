"""After the fit: how good it is, what it says, and which of several to keep."""

from torchhawkes.analysis import metrics, plots
from torchhawkes.analysis.ancestry import background_probabilities, parents
from torchhawkes.analysis.forecasting import Backtest, Forecast, backtest, forecast
from torchhawkes.analysis.rescaling import GoodnessOfFit, goodness_of_fit, residuals
from torchhawkes.analysis.selection import Selection, select
from torchhawkes.analysis.tables import edge_list, event_table, group_table, write_table

__all__ = [
    "Backtest",
    "Forecast",
    "GoodnessOfFit",
    "Selection",
    "background_probabilities",
    "backtest",
    "edge_list",
    "event_table",
    "forecast",
    "goodness_of_fit",
    "group_table",
    "metrics",
    "parents",
    "plots",
    "residuals",
    "select",
    "write_table",
]
