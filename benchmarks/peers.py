"""Other ways to find groups in a table, each with the number of groups left to it."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import r_has
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

MCLUST_SECONDS = 60
_MOST_GROUPS = 12
_COMPONENTS = (2, 5, 10)
_MCLUST = """suppressMessages(library(mclust)); set.seed(1)
rows <- as.matrix(read.table(commandArgs(TRUE)[1]))
cat(Mclust(rows, verbose = FALSE)$classification)"""


def _standardised(table):
    """Neither peer takes gaps or text, so a gap gets its column's mean, and labels get dummies."""
    numbers = pd.get_dummies(pd.DataFrame(table), dtype=float)
    numbers = numbers.loc[:, numbers.std() > 0]
    return ((numbers - numbers.mean()) / numbers.std()).fillna(0).to_numpy()


def mclust(table):
    """Return the labels of `Mclust()`, or None if it is not installed, fails or takes too long."""
    if not r_has("mclust"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "rows.txt"), _standardised(table))
        try:
            command = ["Rscript", "-e", _MCLUST, path]
            done = subprocess.run(command, capture_output=True, timeout=MCLUST_SECONDS, check=True)
        except subprocess.SubprocessError:
            return None
    return np.array(done.stdout.split(), int) if done.stdout.strip() else None


def components_and_mixture(table):
    """Return labels for each number of principal components, from scikit-learn's best BIC."""
    rows = _standardised(table)
    labels = {}
    for count in _COMPONENTS:
        scores = PCA(min(count, rows.shape[1]), random_state=0).fit_transform(rows)
        fits = (
            GaussianMixture(groups, covariance_type=kind, random_state=0).fit(scores)
            for groups in range(1, _MOST_GROUPS + 1)
            for kind in ("full", "tied")
        )
        labels[f"PCA {count}"] = min(fits, key=lambda fit, x=scores: fit.bic(x)).predict(scores)
    return labels


def labels_of_peers(table):
    """Return each peer's labels, by its name."""
    return {"mclust": mclust(table), **components_and_mixture(table)}
