# %% [markdown]
# # Refit a penalty model
# Cells in the percent format, which Jupyter (with jupytext) and VS Code open as a notebook.
# The table is synthetic; point `table` at your own `ap_table.csv`.

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from tamp.fitting import FormulaModel, fit_table, save_model
from tamp.report import save_fit_figures

temporary = TemporaryDirectory()
folder = Path(temporary.name)

aoi_s, log2_bytes = (axis.ravel() for axis in np.meshgrid(np.arange(8) / 10, np.arange(15, 23)))
ap = (0.8 / (1 + np.exp(16.5 - log2_bytes)) - 0.05) * np.exp(-2.5 * aoi_s)
ap += np.random.default_rng(0).normal(0, 0.003, len(ap))
table = folder / "ap_table.csv"
pd.DataFrame({"volume_bytes": 2**log2_bytes, "aoi_s": aoi_s, "ap_50": ap}).to_csv(
    table, index=False
)

# %% Keep the model that predicts best.
fit = fit_table(table, model="best", scenario="synthetic road", sensors=2)["synthetic road"]
print(fit.summary())

# %% lmfit's own report. Then a constraint of your own: hold mu at 0.05 and fit again.
result = fit.model_result()
print(result.fit_report(show_correl=False))
start = result.params.copy()
start["mu"].set(value=0.05, vary=False)
result.fit(params=start)
save_model(fit.model_from(result), folder / "constrained.json")

# %% Any formula is an lmfit.Model, with `guess`.
hill, axes = FormulaModel("sigmoid-hill"), {name: fit.rows[name] for name in ("aoi_s", "volume_mb")}
result = hill.fit(fit.rows["ap"], hill.guess(fit.rows["ap"], **axes), **axes)
print(f"sigmoid-hill: half of the AP is left after {result.params['half_life'].value:.2f} s")

# %% Write the model for the simulator, and its pictures.
print(fit.write(folder).name, *(path.name for path in save_fit_figures(fit, folder)))
temporary.cleanup()
